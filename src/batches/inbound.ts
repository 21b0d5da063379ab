import type { Reply } from '../dispatch/call.js';
import { ResponseCollector } from '../dispatch/dispatcher.js';
import type { Dispatch } from '../dispatch/extension.js';
import type { ParsedFrame } from '../protocol/codec/decoder.js';
import { limitViolation } from '../protocol/limits.js';
import type { JsonObject } from '../util/objects.js';

export const joinBatch = (texts: string[]): string => `[${texts.join()}]`;

/** Dispatches the entries of a batch, which may be calls, responses or a mix, and replies once. */
export function dispatchBatch(dispatch: Dispatch, batch: ParsedFrame, reply: Reply): void {
  const { limits } = dispatch.settings;
  const { requests } = dispatch.hooks;
  const entries = batch.value as JsonObject[];
  const isResponse = entries.map((entry) => dispatch.isResponse(entry));
  const callCount = isResponse.reduce((count, response) => (response ? count : count + 1), 0);
  // Responses do not count against `maxBatch`, unless there are more than we can have asked for.
  const tooMany =
    callCount > limits.maxBatch || entries.length > limits.maxBatch + (requests?.maxResponses ?? 0);

  if (tooMany) {
    // Our own requests still get their responses. The rest cost one error together.
    entries.forEach((entry, index) => {
      const isAwaited = isResponse[index] && requests?.expects(entry.id);
      if (isAwaited) dispatch.receiveResponse(entry, batch, index);
    });
    return reply(dispatch.reject(limitViolation('maxBatch', limits)));
  }

  const collector = new ResponseCollector(dispatch, callCount, joinBatch, reply);
  entries.forEach((entry, index) => {
    if (!isResponse[index]) dispatch.receiveCall(entry, batch, index, collector.reserve());
    else if (entry.id != null) dispatch.receiveResponse(entry, batch, index);
  });
  // Errors with no id go last: they can only be about the requests that the others left pending.
  entries.forEach((entry, index) => {
    if (isResponse[index] && entry.id == null) dispatch.receiveResponse(entry, batch, index);
  });
  if (callCount === 0) reply();
}
