export type { Handlers } from '../peer/contract.js';
export type { Tracked } from '../protocol/tracked.js';
export type { AnyServer } from './base-server.js';
export type { Backplane, BackplaneConnection, BackplaneListener } from './cluster/backplane.js';
export type { PeerHandle, Room } from './cluster/cluster.js';
export type { ServeOptions } from './node/serve.js';
export { serve, type Server } from './node/serve.js';
export type { Topic } from './topics/topics.js';
