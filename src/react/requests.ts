// Keeps the requests that wait for a person, as a list that components render.

import { ErrorCode, RpcError } from '../protocol/errors.js';
import { abortReason, Deferred, onAbort } from '../util/async.js';
import { stateFor } from '../util/collections.js';
import type { Connection } from './connection.js';
import { Store } from './store.js';

/** A request from the other end that has not been answered. */
export interface PendingRequest<Params = unknown, Result = unknown> {
  /** For React's `key`. No two requests in a list have the same. */
  readonly key: number;
  readonly params: Params;
  readonly resolve: (result: Result) => void;
  /** An `RpcError` reaches the caller as it is. With no error, the caller gets `RequestCancelled`. */
  readonly reject: (error?: unknown) => void;
}

const unanswered = (): RpcError =>
  new RpcError(ErrorCode.RequestCancelled, 'The page did not answer the request');

type RequestList = Store<readonly PendingRequest[]>;

const listsOf = stateFor<Connection, Map<string, RequestList>>(() => new Map());

/** All the components that show one method's requests show the same list. */
export function requestsOf(connection: Connection, name: string): RequestList {
  const lists = listsOf(connection);
  if (!lists.has(name)) lists.set(name, createList(connection, name));
  return lists.get(name)!;
}

/** Serves `name` while any component follows the list. The peer's `limits` bound its size. */
function createList(connection: Connection, name: string): RequestList {
  let lastKey = 0;

  function onRequest(params: unknown, { signal }: { signal: AbortSignal }): Promise<unknown> {
    const answer = new Deferred<unknown>();
    const settling = (settle: (outcome: unknown) => void) => (outcome: unknown) => {
      stopWatching();
      list.set(list.get().filter((other) => other !== request));
      settle(outcome);
    };
    const request: PendingRequest = {
      key: ++lastKey,
      params,
      resolve: settling(answer.resolve),
      reject: settling((error) => answer.reject(error ?? unanswered())),
    };
    const stopWatching = onAbort(signal, () => request.reject(abortReason(signal)));
    list.set([...list.get(), request]);
    return answer.promise;
  }

  const list: RequestList = new Store<readonly PendingRequest[]>([], () => {
    const removeHandler = connection.addHandler(name, onRequest);
    return () => {
      removeHandler();
      for (const request of list.get()) request.reject();
    };
  });
  return list;
}
