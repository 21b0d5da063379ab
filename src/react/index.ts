// The entry `wirepeer/react`: a provider that owns one peer, and the hooks that use it. It uses only
// the public members of a peer, since a page's own comes from the browser's build.

import {
  createContext,
  createElement,
  type ReactElement,
  type ReactNode,
  useCallback,
  useContext,
  useEffect,
  useInsertionEffect,
  useLayoutEffect,
  useRef,
  useState,
  useSyncExternalStore,
} from 'react';
import type { CallContext, CallHandler } from '../dispatch/call.js';
import type { ContractOf, LocalOf } from '../peer/app.js';
import type {
  Args,
  CallName,
  Item,
  LocalHandler,
  MethodName,
  StreamName,
  Untyped,
  WrongName,
} from '../peer/contract.js';
import type { Peer } from '../peer/peer.js';
import { assert } from '../util/checks.js';
import { Connection, isInBrowser, type Status } from './connection.js';
import { type PendingRequest, requestsOf } from './requests.js';
import type { Store } from './store.js';
import {
  type AnyReadOptions,
  type Progress,
  type ReadOptions,
  StreamReader,
} from './stream-reader.js';

export type { PendingRequest, Status };

// Each hook's type has a name, so that a module which exports the hooks can be declared.

/** What `createHooks` gives. */
export interface Hooks<Remote, Data, Local> {
  /**
   * Renders its children at once. In a browser it calls `connect` once, and closes that peer when it
   * unmounts. For a new peer, as when the user changes, give it a new `key`.
   */
  Provider: Provider<Remote, Data, Local>;
  /** The peer, to call in effects and event handlers. It is the same object at every render. */
  usePeer: UsePeer<Remote, Data, Local>;
  /** The peer's `state`, and why it was last disconnected. */
  useStatus: () => Status;
  /**
   * Reads a stream while the component is mounted, and again from its start when the params change.
   *
   * @example const { data } = useStream('feed', { team }, { reduce: applyChange, initial: [] });
   */
  useStream: UseStream<Remote>;
  /**
   * Serves a method of the page while the component is mounted.
   *
   * @example useHandler('toast', ({ text }) => show(text));
   */
  useHandler: UseHandler<Remote, Data, Local>;
  /**
   * The requests of this name that wait for an answer, for a person to give.
   *
   * @example const [ask] = useRequests('approve');
   */
  useRequests: UseRequests<Local>;
}

export interface Provider<Remote, Data, Local> {
  (props: { connect: () => Peer<Remote, Data, Local>; children?: ReactNode }): ReactElement;
}

export interface UsePeer<Remote, Data, Local> {
  (): Peer<Remote, Data, Local>;
}

export interface StreamState<Data> extends Progress<Data> {
  /** Reads the stream again from its start, with `data` back at `initial`. */
  readonly restart: () => void;
}

/** From an optional `initial`, the compiler would infer `Initial` without its `undefined`. */
type LastItemOptions<Initial> = ReadOptions & { reduce?: undefined } & (
    { initial: Initial } | { initial?: undefined }
  );

export interface UseStream<Remote> {
  <M extends StreamName<Remote> | WrongName, Initial = undefined>(
    method: M & string,
    ...args: Args<Remote, M, [options?: LastItemOptions<Initial>]>
  ): StreamState<Item<Remote, M> | Initial>;
  // From `[]` the compiler would take the data for a `never[]`, before it looked at a generic `reduce`.
  <M extends StreamName<Remote> | WrongName, Data extends readonly unknown[]>(
    method: M & string,
    params: Args<Remote, M>[0],
    options: ReadOptions & {
      reduce: (data: never[], item: Item<Remote, M>) => Data;
      initial: readonly never[];
    },
  ): StreamState<Data>;
  <M extends StreamName<Remote> | WrongName, Data>(
    method: M & string,
    params: Args<Remote, M>[0],
    options: ReadOptions & { reduce: (data: Data, item: Item<Remote, M>) => Data; initial: Data },
  ): StreamState<Data>;
}

export interface UseHandler<Remote, Data, Local> {
  <M extends MethodName<Local>>(
    name: M,
    handler: LocalHandler<Local, M, CallContext<Peer<Remote, Data, Local>>>,
  ): void;
}

export interface UseRequests<Local> {
  <M extends CallName<Local>>(name: M): readonly RequestFor<LocalHandler<Local, M, unknown>>[];
}

type RequestFor<Handler> = Handler extends (params: infer Params, context: never) => infer Result
  ? PendingRequest<Params, unknown extends Result ? unknown : Awaited<Result>>
  : never;

/**
 * Makes a provider and its hooks, with the types that `connect` has for the same type arguments.
 *
 * @example export const { Provider, usePeer, useStream } = createHooks<App>();
 */
export function createHooks<App = Untyped, Data = unknown, Local = LocalOf<App>>(): Hooks<
  ContractOf<App>,
  Data,
  Local
>;
export function createHooks(): unknown {
  const Context = createContext<Connection | undefined>(undefined);

  function Provider(props: { connect: () => Peer; children?: ReactNode }): ReactElement {
    const { connect, children } = props;
    assert(typeof connect === 'function', "The provider's connect must be a function");
    const [connection] = useState(() => new Connection(connect));
    useInsertionEffect(() => void (connection.connect = connect));
    const mount = createElement(Mount, { connection });
    return createElement(Context.Provider, { value: connection }, mount, children);
  }

  function useConnection(): Connection {
    const connection = useContext(Context);
    assert(connection, 'A wirepeer hook must be used inside the Provider from its createHooks()');
    return connection;
  }

  function useStream(
    method: string,
    params?: unknown,
    options: AnyReadOptions = {},
  ): StreamState<unknown> {
    const connection = useConnection();
    const create = (): StreamReader => new StreamReader(connection, method, params, options);
    const [kept, keep] = useState(create);
    const reader = kept.isFor(connection, method, params, options) ? kept : create();
    if (reader !== kept) keep(reader);
    useInsertionEffect(() => void (reader.options = options));
    const restart = useCallback(() => keep((current) => current.restarted()), []);
    return { ...useStore(reader.store), restart };
  }

  function useHandler(name: string, handler: CallHandler): void {
    const connection = useConnection();
    const latest = useRef(handler);
    useInsertionEffect(() => void (latest.current = handler));
    useEffect(
      () => connection.addHandler(name, (params, context) => latest.current(params, context)),
      [connection, name],
    );
  }

  function useRequests(name: string): readonly PendingRequest[] {
    return useStore(requestsOf(useConnection(), name));
  }

  return {
    Provider,
    usePeer: (): Peer => useConnection().standIn,
    useStatus: (): Status => useStore(useConnection().status),
    useStream,
    useHandler,
    useRequests,
  };
}

/** As the provider's first child, its effects run before those of the others. The provider's would not. */
function Mount({ connection }: { connection: Connection }): null {
  // Before a child's layout effect can call. On a server, React 18 warns of `useLayoutEffect`.
  (isInBrowser() ? useLayoutEffect : useEffect)(connection.onShow, [connection]);
  // No layout effect, since `Suspense` cleans those up while it shows its fallback.
  useEffect(connection.lease.hold, [connection]);
  return null;
}

function useStore<Value>(store: Store<Value>): Value {
  return useSyncExternalStore(store.subscribe, store.get, store.getFirst);
}
