import type { StatefulExtension } from '../../core/extension.js';
import { plainNumber } from '../../protocol/codec/exact-numbers.js';
import type { Dispatch, ReceivedCall } from '../../protocol/dispatch/extension.js';
import { ErrorCode, ProtocolError } from '../../protocol/errors.js';
import { type CallMessage, isMethodName } from '../../protocol/messages.js';
import { STREAM } from '../../protocol/reserved-methods.js';
import { isCursor, MAX_CURSOR_LENGTH } from '../../protocol/tracked.js';
import { isPositiveInteger } from '../../util/guards.js';
import type { StreamConsumer } from './consumer.js';
import { StreamProducer } from './producer.js';
import { Streams } from './streams.js';

/** `peer.stream()`, and handlers that return an async iterable. docs/protocol.md has the frames. */
export const streamsExtension: StatefulExtension<Streams> = {
  createState: (host) => new Streams(host),

  reservedRequests: { 'rpc.stream': receiveStreamRequest },

  // A frame for a stream that has ended is ignored: it may have crossed our cancel on the wire.
  controlMessages: {
    'rpc.stream.start': (dispatch, { targetId, value }) =>
      consumerOf(dispatch, targetId)?.onStart(value),
    'rpc.stream.item': (dispatch, item) => consumerOf(dispatch, item.targetId)?.onItem(item),
    'rpc.stream.credit': (dispatch, { targetId, value }) => {
      const producer = dispatch.findCall(targetId)?.resultWriter;
      const credit = plainNumber(value);
      if (producer instanceof StreamProducer && isPositiveInteger(credit))
        producer.addCredit(credit);
    },
  },
};

function consumerOf(dispatch: Dispatch, id: string): StreamConsumer | undefined {
  return dispatch.hooks.stateOf?.(streamsExtension).consumers.get(id);
}

/** Unwraps the call inside an `rpc.stream`, so that middleware and handlers see its real name. */
function receiveStreamRequest(dispatch: Dispatch, request: ReceivedCall): void {
  const { message, id, reply } = request;
  const refuse = (violation: ProtocolError): void => reply(dispatch.reject(violation, id));
  const streams = dispatch.hooks.stateOf?.(streamsExtension);
  if (!streams) return refuse(new ProtocolError('stream', 'Streams need a WebSocket'));

  const [method, params, credit, position] = Array.isArray(message.params)
    ? (message.params as unknown[])
    : [];
  const window = plainNumber(credit);
  const cursor = position ?? undefined;
  if (!isMethodName(method) || !isPositiveInteger(window)) {
    const usage = `${STREAM} takes [method, params, window]`;
    return refuse(new ProtocolError('stream', usage, ErrorCode.InvalidParams));
  }
  if (cursor !== undefined && !isCursor(cursor)) {
    const problem = `A cursor is a string of at most ${MAX_CURSOR_LENGTH} characters`;
    return refuse(new ProtocolError('stream', problem, ErrorCode.InvalidParams));
  }
  const violation = dispatch.settings.validator.checkParams(params ?? undefined);
  if (violation) return refuse(violation);
  const inner = { ...message, method, params } as CallMessage;
  dispatch.startCall({ ...request, message: inner }, (call) =>
    streams.accept(call, dispatch.scheduler, { window, cursor }),
  );
}
