export type { Handlers } from '../peer/contract.js';
export { serve, type ServeOptions, type Server } from './server.js';
