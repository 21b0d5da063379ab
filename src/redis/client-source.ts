// Makes node-redis clients, from a URL or with the options of the user's own client.

import { isIP } from 'node:net';
import { assert } from '../util/checks.js';

// Not named imports: one that an old version lacks would fail before `fromUrl` could say why.
import * as redis from 'redis';

/** The part of a node-redis client that the backplane uses. Versions 5 and 6 both have it. */
export interface Client {
  readonly isOpen: boolean;
  readonly isReady: boolean;
  readonly options?: ClientOptions | undefined;
  duplicate(overrides: object): Client;
  connect(): Promise<unknown>;
  destroy(): void;
  on(event: 'error' | 'sharded-channel-moved', listener: (error: unknown) => void): unknown;
  sendCommand(args: string[]): Promise<unknown>;
  subscribe(channel: string, listener: (message: string, channel: string) => void): Promise<void>;
  unsubscribe(channel: string): Promise<void>;
  sSubscribe(channel: string, listener: (message: string, channel: string) => void): Promise<void>;
  sUnsubscribe(channel: string): Promise<void>;
  getPubSubListeners(type: 'SHARDED'): Map<string, unknown>;
}

export interface ClientOptions {
  readonly database?: number;
  readonly RESP?: number;
  readonly socket?: SocketOptions;
  readonly credentialsProvider?: { readonly type: string };
}

/** Gives a client new credentials as the old ones expire, until its subscription is disposed of. */
interface StreamingProvider {
  readonly type: string;
  subscribe(listener: unknown): Promise<[credentials: unknown, subscription: { dispose(): void }]>;
  onReAuthenticationError(error: unknown): void;
}

interface SocketOptions {
  readonly host?: string;
  readonly port?: number;
  readonly path?: string;
  readonly tls?: boolean;
  readonly servername?: string;
}

/** Where one node gets its clients: from a URL, from the user's client, or through Sentinel. */
export interface ClientSource {
  /** Names the Redis in error messages. It is never the full URL, which may hold a password. */
  readonly name: string;
  /** Makes a client that is not yet connected. Aborting `signal` destroys its socket. */
  create(signal: AbortSignal): Client | Promise<Client>;
  /** Whether the master is known to be elsewhere than where `client` is connected. */
  hasMoved?(client: Client): boolean;
  close?(): Promise<void>;
}

export function fromUrl(url: string): ClientSource {
  assert(
    'createSentinel' in redis,
    'redisBackplane needs version 5 or later of the redis package, and an older one is installed',
  );
  const { host, hostname, protocol } = new URL(url);
  const socket = { host: hostname.replace(/^\[|\]$/g, ''), tls: protocol === 'rediss:' };
  return {
    name: `Redis at ${host}`,
    create: (signal) => redis.createClient({ url, ...overrides({ socket }, signal) }),
  };
}

export function fromClient(client: Client): ClientSource {
  return { name: `Redis at ${addressOf(client)}`, create: (signal) => duplicate(client, signal) };
}

export function duplicate(client: Client, signal: AbortSignal): Client {
  return client.duplicate(overrides(client.options ?? {}, signal));
}

/**
 * Ends the provider's subscriptions when `signal` aborts. `destroy` cannot be left to do it: in
 * node-redis 5 it throws first if the socket has closed, and before 6.4 it misses a subscription
 * that is still being made.
 */
function disposingOnAbort(provider: StreamingProvider, signal: AbortSignal): StreamingProvider {
  return {
    type: provider.type,
    onReAuthenticationError: (error) => provider.onReAuthenticationError(error),
    async subscribe(listener) {
      const [credentials, subscription] = await provider.subscribe(listener);
      let isDisposed = false;
      const dispose = (): void => {
        if (isDisposed) return;
        isDisposed = true;
        // A cluster's link outlives many clients.
        signal.removeEventListener('abort', dispose);
        subscription.dispose();
      };
      if (signal.aborted) dispose();
      else signal.addEventListener('abort', dispose);
      return [credentials, { dispose }];
    },
  };
}

export function addressOf(client: Client): string {
  const { path, host = 'localhost', port = 6379 } = client.options?.socket ?? {};
  return path ?? `${host}:${port}`;
}

/**
 * Turns off node-redis's own reconnection, queue limits and timeouts. `RedisConnection` handles
 * failures itself, so that it can replace both clients together and report each loss.
 */
export function overrides(
  { socket = {}, credentialsProvider: provider }: ClientOptions,
  signal: AbortSignal,
): { socket: object; commandOptions: object; [option: string]: unknown } {
  const { host, tls, servername } = socket;
  return {
    ...(provider?.type === 'streaming-credentials-provider' && {
      credentialsProvider: disposingOnAbort(provider as StreamingProvider, signal),
    }),
    disableOfflineQueue: true,
    commandsQueueMaxLength: undefined,
    // This also drops a user's `typeMapping`, which would change the types of replies.
    commandOptions: { timeout: undefined },
    // A cache that the user's client shares would be cleared at each of our reconnects.
    clientSideCache: undefined,
    // On a notice of maintenance, node-redis would hold our commands back, give them a timeout of
    // its own, and change sockets without a word of the messages that were missed.
    maintNotifications: 'disabled',
    // A link has its own probes, which need no permission.
    pingInterval: undefined,
    socket: {
      ...socket,
      // Node sends no TLS server name unless given one, and hosted services route by it. An IP
      // address is not allowed as one.
      ...(tls && host && !isIP(host) && { servername: servername ?? host }),
      reconnectStrategy: false,
      socketTimeout: undefined,
      // In node-redis 5, `destroy` does not stop a socket that is still connecting.
      signal,
    },
  };
}
