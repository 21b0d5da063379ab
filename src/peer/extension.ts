import type { ProtocolExtension } from '../dispatch/extension.js';
import type { Encoder } from '../protocol/codec/encoder.js';
import type { RpcError } from '../protocol/errors.js';
import type { CloseInfo } from '../transport/close-codes.js';
import type { ClientLogin, StartServerLogin } from '../transport/login.js';
import type {
  ClientSession,
  ClientSessionListener,
  SessionStore,
  SessionStoreSettings,
} from '../transport/session.js';
import type { TaggedFrame } from '../transport/transport.js';
import type { PeerState } from './events.js';
import type { CallSender, OutboundCall, PendingRequests } from './outbox.js';
import type { SendQueue } from './send-queue.js';
import type { PeerSettings } from './settings.js';

/**
 * A feature that plugs into the core, which imports none of them. Every hook is optional.
 * extensions/index.ts has the table, and docs/architecture.md says how to add one.
 */
export interface Extension extends ProtocolExtension {
  /** Makes its state for one peer. It runs on the first `stateOf`, so an idle peer pays nothing. */
  createState?(host: ExtensionHost): ExtensionState & object;
  /** Lets a client's session outlive its socket. */
  readonly createClientSession?: (
    encoder: Encoder,
    listener: ClientSessionListener,
  ) => ClientSession;

  /** Logs a client in on each socket. `credentials` is the user's option. */
  readonly createClientLogin?: (
    credentials: unknown,
    encoder: Encoder,
    report: (error: unknown) => void,
  ) => ClientLogin;

  /** Holds a server's socket back until it has logged in. */
  readonly startServerLogin?: StartServerLogin;

  /** Lets a server's sessions outlive their sockets. */
  readonly createSessionStore?: (settings: SessionStoreSettings) => SessionStore;
}

/** An extension whose state the caller of `stateOf` can use by its own type. */
export interface StatefulExtension<State extends object> extends Extension {
  createState(host: ExtensionHost): State & ExtensionState;
}

/** The events of a peer that an extension's state may listen for. */
export interface ExtensionState {
  /** A fresh connection is about to open: `onOpen` has finished, and queued calls follow. */
  onSessionStart?(): void;
  /** The other end has forgotten us. Pending requests are rejected next. */
  onSessionLost?(undelivered: readonly TaggedFrame[]): void;
  /** A closing server has refused `call`. Returns whether it stays pending, to be sent again. */
  onShutdownRefusal?(call: OutboundCall): boolean;
  onClose?(closeInfo: CloseInfo): void;
  /** Gets each notification's params in wire order, whatever middleware does. */
  onNotification?(params: unknown, size: number): void;
  /** The socket is paused for unread data that nobody is taking. It may give some of that up. */
  onStuck?(): void;
  /** Whether it cannot go on until a frame comes, such as a stream's credit. */
  readonly expectsInput?: boolean;
  /** Gets an error response that has no id. Returns whether it knew which requests to reject. */
  onErrorWithoutId?(error: RpcError): boolean;
}

/** What an extension may use of the peer that it belongs to. */
export interface ExtensionHost {
  readonly state: PeerState;
  readonly settings: PeerSettings;
  readonly sender: CallSender;
  readonly requests: PendingRequests;
  readonly sendQueue: SendQueue;
  /**
   * Counts data that has arrived and that the user has not read. `bytes` is negative once it has
   * been. Returns `false` if there is too much, and the peer cannot slow its sender.
   */
  addUnreadBytes(bytes: number): boolean;
  /** Call it when the state's `expectsInput` has turned true. */
  onExpectInput(): void;
  /** Calls `done` once all that was sent has arrived. Returns `false` if it cannot find out. */
  roundTrip(done: () => void): boolean;
  /** Emits `error`. */
  readonly onError: (error: unknown, method?: string) => void;
}

/** The hook of the last extension that has it, as in `mergeExtensions`. */
export function findHook<Name extends keyof Extension>(
  extensions: readonly Extension[],
  name: Name,
): Extension[Name] | undefined {
  return extensions.filter((extension) => extension[name]).pop()?.[name];
}
