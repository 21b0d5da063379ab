export type { Handlers } from '../peer/contract.js';
export type { ServeOptions } from './options.js';
export { serve, type Server } from './server.js';
