// A server's type holds that of its methods, so a program needs these to declare one that it exports.
export type { MethodGroup } from '../dispatch/method-table.js';
export type { Context, Handlers, Methods } from '../peer/contract.js';
export type { Tracked } from '../protocol/tracked.js';
export type { AnyServer } from './base-server.js';
export type { Backplane, BackplaneConnection, BackplaneListener } from './cluster/backplane.js';
export type { PeerHandle, Room } from './cluster/cluster.js';
export type { ServeOptions } from './node/serve.js';
export { serve, type Server } from './node/serve.js';
export type { Topic } from './topics/topics.js';
