// Turns a peer's requests and notifications into `OutboundCall`s, by way of its interceptors.

import { type OutboundMessage, PING, withAttributes } from '../protocol/messages.js';
import { ROUND_TRIP_TIMEOUT } from '../transport/node-ws.js';
import { promiseTry } from '../util/async.js';
import { warnOfUnknownOptions } from '../util/checks.js';
import { REQUEST_OPTIONS, type RequestOptions, resultValidator } from './call-options.js';
import { ConnectionClosedError } from './errors.js';
import type { ExtensionHost } from './extension.js';
import { intercept, interceptNotification } from './interceptors.js';
import { OutboundCall } from './outbox.js';
import { type SendScope, THIS_CONNECTION } from './send-queue.js';

type Caller = Pick<ExtensionHost, 'settings' | 'sender' | 'sendQueue' | 'state' | 'onError'>;

/** Resolves to a request's result, or for a notification once it is written or queued. */
export function makeCall(
  caller: Caller,
  message: OutboundMessage,
  options: RequestOptions,
  scope: SendScope,
): Promise<unknown> {
  warnOfUnknownOptions('request()', options, REQUEST_OPTIONS);
  const { interceptors } = caller.settings;
  if (interceptors.length === 0) {
    return sendCall(caller, withAttributes(message, options.attributes), options, scope);
  }
  const kind = message.isRequest ? 'request' : 'notification';
  return promiseTry(() =>
    intercept(interceptors, kind, message, options, (...call) => sendCall(caller, ...call, scope)),
  );
}

/** The part of `makeCall` that comes after the interceptors. */
export function sendCall(
  { sender, sendQueue }: Caller,
  message: OutboundMessage,
  options: RequestOptions,
  scope: SendScope,
): Promise<unknown> {
  const validate = resultValidator(options.result, message.method);
  const outcome = new Promise((resolve, reject) => {
    const sent = sender.send(new OutboundCall(message, options, resolve, reject), scope);
    if (message.isRequest) return;
    if (sent) return resolve(undefined);
    reject(new ConnectionClosedError(sendQueue.refusal(scope.delivery), false, message.method));
  });
  return validate ? outcome.then(validate) : outcome;
}

/** As `peer.notify`. */
export function sendNotification(
  caller: Caller,
  message: OutboundMessage,
  scope: SendScope,
): boolean {
  const { sender, settings, onError } = caller;
  if (settings.interceptors.length === 0) return sender.send(new OutboundCall(message), scope);
  const send = (attempt: OutboundMessage): boolean => sender.send(new OutboundCall(attempt), scope);
  const wasSent = interceptNotification(settings.interceptors, message, send, onError);
  return wasSent ?? caller.state !== 'closed';
}

/** Some servers ignore a request that has no params. */
export const DEFAULT_PING: OutboundMessage = { method: PING, params: [], isRequest: true };

/** For a heartbeat any frame will do, so without `onAnswer` no reply is awaited. */
export function sendPing(
  { sender, onError }: Caller,
  message = DEFAULT_PING,
  onAnswer?: () => void,
): void {
  const call = new OutboundCall(
    { ...message },
    { timeout: ROUND_TRIP_TIMEOUT },
    onAnswer,
    onAnswer,
  );
  try {
    if (onAnswer) sender.send(call, THIS_CONNECTION);
    else sender.sendAndForget(call, THIS_CONNECTION);
  } catch (error) {
    onAnswer?.();
    onError(error);
  }
}
