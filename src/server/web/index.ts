export { createServer, type WebServer, type WebServerOptions } from './create-server.js';
export type { AnyServer } from '../base-server.js';
// A program that imports only this entry needs these to declare what it exports.
export type { MethodGroup } from '../../dispatch/method-table.js';
export type { Context, Methods } from '../../peer/contract.js';
export type { Tracked } from '../../protocol/tracked.js';
export type { Socket } from '../../transport/socket.js';
export type { Topic } from '../topics/topics.js';
export type { CrosswsHooks } from './crossws.js';
