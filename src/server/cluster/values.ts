// A value that is kept, or passed between nodes, outside any message.

import type { PeerSettings } from '../../peer/session.js';
import { cannotSerialise } from '../../protocol/codec/encoder.js';
import { assert } from '../../util/checks.js';
import type { EncodedValue } from './backplane.js';

/** @param describe Names the value in an error. */
export function encodeValue(
  { values, encoder }: PeerSettings,
  value: unknown,
  describe: () => string,
): EncodedValue {
  try {
    // The encoder would write `null` for these.
    assert(typeof value !== 'function' && typeof value !== 'symbol', `It is a ${typeof value}`);
    const [text, types] = values?.encodeResult(value, encoder) ?? [encoder.value(value), ''];
    return { text, types };
  } catch (cause) {
    throw cannotSerialise(describe(), cause);
  }
}

/** @param onParsed Sees the value as plain JSON, before its rich values are made. */
export function decodeValue(
  { codec, values }: PeerSettings,
  { text, types }: EncodedValue,
  onParsed?: (json: unknown) => void,
): unknown {
  const response = {
    result: codec.parse(text),
    'rpc.types': types ? (JSON.parse(types) as unknown) : undefined,
  };
  onParsed?.(response.result);
  const violation = values?.revive(response, false);
  if (violation) throw violation;
  return response.result;
}
