// What a run plays with: one client, a link that can fail, and one server after another.

import type * as Client from 'wirepeer';
import type * as Server from 'wirepeer/server';
import { gate } from '../peers.js';
import { relay } from '../relay.js';
import { type Call, History, type Item, STREAM_LENGTH } from './history.js';

/** The build under test. The model tells errors by name and code, so any build will do. */
export interface Library {
  connect: typeof Client.connect;
  serve: typeof Server.serve;
  tracked: typeof Client.tracked;
}

export interface Setup {
  resume: boolean;
  hook: 'login' | 'authenticate';
  hasInterceptors: boolean;
  pack: boolean;
}

/** What the client's interceptors do with one call. */
export interface Treatment {
  /** Keeps it for a turn of the event loop, or until the slow handlers are released. */
  keep?: 'briefly' | 'long' | undefined;
  timeout?: number | undefined;
}

type Read = Server.Topic<Item>['read'];

/** The ways in which a feed's handler is written. */
export const FEEDS = {
  'as in the docs': (read: Read, { cursor, signal }: Client.Context) =>
    read({ after: cursor, signal }),
  async 'awaiting first'(read: Read, { cursor, signal }: Client.Context) {
    await turn();
    return read({ after: cursor, signal });
  },
  async *'with AbortSignal.any'(read: Read, { cursor, signal }: Client.Context) {
    await turn();
    yield* read({ after: cursor, signal: AbortSignal.any([signal]) });
  },
  'with no after at first': (read: Read, { cursor, signal }: Client.Context) =>
    cursor ? read({ after: cursor, signal }) : read({ signal }),
};

/** Two calls with this among their params fit in a server, and a third makes all later ones wait. */
export const BALLAST = 'x'.repeat(12_000);
const MAX_IN_FLIGHT_BYTES = 32_000;

const TICK = 10;

export const turn = () => new Promise<void>((resolve) => setImmediate(resolve));

/** Thrown by a wait that runs out of patience. */
export class Stuck extends Error {}

export class World {
  readonly history: History;
  readonly treatments = new Map<number, Treatment>();
  /** The calls that have a signal, which no step has aborted yet. */
  readonly abortable: (() => Call[])[] = [];
  link!: Awaited<ReturnType<typeof relay>>;
  peer!: Client.Peer;
  /** Every server so far. The link leads to the last. */
  readonly servers: Server.Server<any, any>[] = [];
  /** Who the client is signed in as. */
  user = 'user 1';
  /** Whose token it would bring to its next connection. */
  nextUser = this.user;
  /** Runs whenever a feed's handler has called `read()`. */
  onFeedRead = () => {};
  readonly #library: Library;
  readonly #patience: number;
  #released = gate();
  #isReleasedForGood = false;
  #tokens = 0;
  #wake = () => {};

  constructor(
    library: Library,
    readonly setup: Setup,
    patience: number,
  ) {
    this.#library = library;
    this.#patience = patience;
    this.history = new History(setup.resume);
  }

  get server() {
    return this.servers.at(-1)!;
  }

  async start() {
    this.link = await relay(0);
    await this.startServer();
    this.#startClient();
    await this.until('the first connection', () => this.peer.state === 'open');
  }

  async stop() {
    this.release({ forGood: true });
    await this.peer?.close();
    this.link.up = false;
    for (const wire of this.link.wires.all) wire.cut();
    // A session that its client has given up would keep a closing server until its timeout.
    for (const { peers } of this.servers) for (const peer of [...peers]) void peer.close();
    await Promise.all(this.servers.map((server) => server.close({ timeout: 0 })));
  }

  /** Gives the present moment, and makes `until` look again. */
  mark() {
    this.#wake();
    return this.history.now();
  }

  /**
   * Waits for `isDone`, which is asked after each event. Patience is counted in a timer's ticks and
   * not by the clock, so a machine that stalls uses none of it up.
   */
  async until(what: string, isDone: () => boolean) {
    let ticksLeft = this.#patience / TICK;
    const timer = setInterval(() => (ticksLeft--, this.#wake()), TICK);
    try {
      while (!isDone()) {
        if (ticksLeft <= 0) throw new Stuck(`Waited in vain for ${what}`);
        await new Promise<void>((wake) => (this.#wake = wake));
      }
    } finally {
      clearInterval(timer);
    }
  }

  /** Makes a round trip. Calls start in order, so all that were sent before it have then started. */
  async roundTrip() {
    let outcome: { error?: Error } | undefined;
    this.peer
      .request('ping')
      .then(
        () => (outcome = {}),
        (error) => (outcome = { error }),
      )
      .then(() => this.mark());
    await this.until('a round trip', () => outcome !== undefined);
    if (outcome!.error) throw new Stuck(`A round trip failed: ${outcome!.error.message}`);
  }

  /** Lets go of all that is slow: handlers, streams, callbacks and interceptors. */
  release({ forGood = false } = {}) {
    this.#isReleasedForGood ||= forGood;
    this.#released.open();
    if (!this.#isReleasedForGood) this.#released = gate();
  }

  /** Runs `action` while nothing is slow. */
  async unhindered(action: () => Promise<void>) {
    this.#released.open();
    await action();
    this.release();
  }

  publish() {
    void this.server.topic<Item>('news').publish({ n: ++this.history.published });
  }

  /** Starts a server, and sends new connections there. Each server has a topic of its own. */
  async startServer() {
    const { history, setup } = this;
    const signIn = (token: string) => ({ user: token.split('/')[0] });
    const server: Server.Server<any, any> = await this.#library.serve<any, any>({
      port: 0,
      ...(setup.hook === 'login'
        ? { login: signIn }
        : { authenticate: ({ headers }) => signIn(headers.authorization!) }),
      resume: { identity: ({ user }) => user, window: Infinity },
      limits: { maxInFlightBytes: MAX_IN_FLIGHT_BYTES },
      timeout: Infinity,
      heartbeat: false,
      middleware: [this.#recordStart],
      methods: this.#methods(() => server.topic('news')),
    });
    const onError = (error: Error) => (
      history.errors.push({ where: 'server', error }),
      this.mark()
    );
    server.on('error', onError);
    server.on('connection', (peer) => {
      peer.on('protocolError', onError);
      peer.on('frame', ({ direction, text }) => direction === 'in' && this.#recordRead(text));
    });
    this.servers.push(server);
    this.link.port = server.port;
  }

  #callOf(params: unknown): Call | undefined {
    return Array.isArray(params) ? this.history.calls[params[0]] : undefined;
  }

  #recordRead(text: string) {
    for (const { method, params } of [JSON.parse(text)].flat()) {
      if (method === 'rpc.stream') this.#callOf(params[1])!.wasRead = true;
      else if (method && !method.startsWith('rpc.')) {
        const call = this.#callOf(params);
        if (call) call.wasRead = true;
      }
    }
  }

  readonly #recordStart: Client.Middleware<any, any> = async ({ params, peer, signal }, next) => {
    const start = { at: this.mark(), user: peer.data.user, session: peer.id, hasFinished: false };
    this.#callOf(params)?.starts.push(start);
    const result = await next();
    start.hasFinished = !signal.aborted;
    return result;
  };

  #methods(topic: () => Server.Topic<Item>): Client.PeerOptions['methods'] {
    const { history } = this;
    const released = () => this.#released;
    const { tracked } = this.#library;
    /** The numbers after `last`. At `pauseAt` it waits to be released. */
    async function* count(last: number, pauseAt: number) {
      for (let n = last + 1; n <= STREAM_LENGTH; n++) {
        if (n === pauseAt) await released();
        yield { n };
      }
    }
    return {
      ping() {},
      quick: ([id]) => id,
      slow: ([id]) => released().then(() => id),
      callBack([id, isSlow], { peer }) {
        peer.notify('tell', [id]);
        return peer.request('ask', [id, isSlow]);
      },
      plain: ([, pauseAt]) => count(0, pauseAt),
      async *tracked([, pauseAt], { cursor }) {
        for await (const item of count(Number(cursor ?? 0), pauseAt)) {
          yield tracked(`${item.n}`, item);
        }
      },
      feed: ([id, style], context) => {
        const reading = history.calls[id]!.reading!;
        const snapshot = async (): Promise<Item> => {
          await turn();
          return { n: history.published, isSnapshot: true };
        };
        const read: Read = (options) => {
          const items = topic().read<never>(
            reading.source === 'feed' ? options : { ...options, snapshot },
          );
          reading.startsAfter ??= history.published;
          this.onFeedRead();
          this.mark();
          return items;
        };
        return FEEDS[style as keyof typeof FEEDS](read, context);
      },
    };
  }

  #startClient() {
    const { history, setup } = this;
    // No two tokens are alike, so that only the identity can tell who is who.
    const token = () => `${this.nextUser}/${++this.#tokens}`;
    const recordCallback = ([id]: any, { method }: Client.Context) =>
      history.calls[id]!.callbacks.push({ method, user: this.user });
    const peer = (this.peer = this.#library.connect(this.link.url, {
      ...(setup.hook === 'login'
        ? { credentials: token }
        : { headers: () => ({ authorization: token() }) }),
      resume: setup.resume,
      pack: setup.pack,
      reconnect: { minDelay: 1, maxDelay: 2 },
      timeout: Infinity,
      heartbeat: false,
      interceptors: setup.hasInterceptors ? [this.#retry, this.#treat] : [],
      methods: {
        tell: recordCallback,
        ask: (params: any, context) => {
          recordCallback(params, context);
          return params[1] ? this.#released.then(() => params[0]) : params[0];
        },
      },
    }));
    const onError = (error: Error) => history.errors.push({ where: 'client', error });
    peer.on('error', onError);
    peer.on('protocolError', onError);
    peer.on('reconnecting', () => {
      const outage = history.outages.at(-1);
      if (outage) outage.noticedAt = Math.min(outage.noticedAt, this.mark());
    });
    peer.on('open', ({ resumed }) => {
      this.user = this.nextUser;
      Object.assign(history.outages.at(-1) ?? {}, { openedAt: this.mark(), resumed });
      this.mark();
    });
  }

  /** Repeats a request that is known not to have run. */
  readonly #retry: Client.Interceptor = async ({ kind, params }, next) => {
    const call = this.#callOf(params);
    if (!call || kind !== 'request') return next();
    for (let attempt = 1; ; attempt++) {
      try {
        return await next();
      } catch (error: any) {
        if (attempt === 3 || !(error?.sent === false || error?.data?.retry)) {
          // `send()` may reject with the error of just one entry, so each one's own is kept here.
          if (call.batch) call.outcome = { at: this.mark(), error };
          throw error;
        }
      }
      await turn();
    }
  };

  /** Gives a call its `Treatment`. */
  readonly #treat: Client.Interceptor = ({ params, options }, next) => {
    const call = this.#callOf(params);
    if (!call) return next();
    const { keep, timeout } = this.treatments.get(call.id) ?? {};
    if (timeout) options.timeout = timeout;
    const passOn = () => ((call.passedAt = this.mark()), next());
    if (!keep) return passOn();
    return (keep === 'long' ? this.#released : turn()).then(passOn);
  };
}
