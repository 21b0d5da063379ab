// The record of one run. The world and the steps write it, and the rules only read it.

/** A place in the order of a run's events. No rule depends on how long anything took. */
export type Moment = number;

export type Outcome = { at: Moment } & ({ value: unknown } | { error: any });

/** One start of a handler. */
export interface Start {
  at: Moment;
  user: string;
  /** The id of the server's peer, which stands for one session. */
  session: string;
  /** Set when the handler returns, unless its signal has fired by then. */
  hasFinished: boolean;
}

/** A request, a notification or a stream. Its first param is its `id`. */
export interface Call {
  readonly id: number;
  readonly kind: 'request' | 'notification' | 'stream';
  readonly method: string;
  /** Who the client was signed in as when the call was made. */
  readonly user: string;
  readonly madeAt: Moment;
  /** When the last attempt was handed to the library. Unset while an interceptor keeps the call. */
  passedAt?: Moment;
  /** Whether an interceptor kept it, or kept another entry of its batch, so that it lost its place. */
  isLate: boolean;
  /** Set on a call that was given a timeout so short that it may well pass. */
  mayTimeOut: boolean;
  isAborted: boolean;
  /** Whether a server has taken it off the wire. */
  wasRead: boolean;
  readonly starts: Start[];
  /** What the handler sent back to the client, with the user who was signed in when it arrived. */
  readonly callbacks: { method: string; user: string }[];
  /** A notification has one only if its sender was told of a failure. */
  outcome?: Outcome;
  /** For an entry of a batch, all the entries, and whether `send()` has settled. */
  batch?: { calls: Call[]; isSettled: boolean };
  reading?: Reading;
}

/** Each item has a number. A snapshot stands for all the items up to its own. */
export interface Item {
  n: number;
  isSnapshot?: true;
}

/** What a stream has, beyond any other call. */
export interface Reading {
  readonly source: 'plain' | 'tracked' | 'feed' | 'feed with a snapshot';
  /** Whether the reader gave the `cursor` option, which says that the stream is tracked. */
  readonly isDeclared: boolean;
  readonly items: Item[];
  /** The number before the first item that is owed. A feed has none until its handler first reads. */
  startsAfter: number | undefined;
  /** Whether the reader left its loop of its own accord. */
  hasLeft: boolean;
}

/** The time from when one connection takes no more calls to the opening of the next. */
export interface Outage {
  /** A `restart` is a cut, during which the server is replaced. */
  readonly cause: 'cut' | 'restart' | 'shutdown';
  readonly changesUser: boolean;
  readonly beganAt: Moment;
  /** When the client saw its connection end. */
  noticedAt: Moment;
  /** When the network let it connect again. */
  restoredAt: Moment;
  openedAt: Moment;
  /** What the `open` event said. */
  resumed?: boolean;
  /** For a shutdown, whether the `timeout` of `close()` may have passed. */
  ranOutOfTime: boolean;
  /** Set for a shutdown with no time limit, during which the client goes on to the next server. */
  handover?: { isOldLinkCut: boolean };
}

/** How many items a stream has, unless it is a feed. */
export const STREAM_LENGTH = 12;

export class History {
  readonly calls: Call[] = [];
  readonly outages: Outage[] = [];
  /** For each of these, all that the client sent before it has reached a server. */
  readonly checkpoints: Moment[] = [];
  /** The `error` and `protocolError` events of both ends. */
  readonly errors: { where: 'client' | 'server'; error: Error }[] = [];
  /** The number of the topic's last item. */
  published = 0;
  #now = 0;

  constructor(readonly hasResume: boolean) {}

  now(): Moment {
    return ++this.#now;
  }
}
