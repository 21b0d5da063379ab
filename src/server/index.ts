export type { Handlers } from '../peer/contract.js';
export type { Backplane, BackplaneConnection, BackplaneListener } from './backplane.js';
export type { PeerHandle, Room } from './cluster.js';
export type { ServeOptions } from './options.js';
export { serve, type Server } from './server.js';
