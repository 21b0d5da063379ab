import type { PeerSettings } from '../../core/settings.js';
import { cannotSerialise } from '../../protocol/codec/unsendable.js';
import { assert } from '../../util/assert.js';
import { quote } from '../../util/errors.js';
import type { EncodedValue } from '../cluster/topic-log.js';

export function encodeValue(settings: PeerSettings, topic: string, value: unknown): EncodedValue {
  const { values, encoder } = settings;
  try {
    // The encoder would write `null` for these.
    assert(typeof value !== 'function' && typeof value !== 'symbol', `It is a ${typeof value}`);
    const [text, types] = values?.encodeResult(value, encoder) ?? [encoder.value(value), []];
    return { text, types: types.length > 0 ? JSON.stringify(types) : '' };
  } catch (cause) {
    throw cannotSerialise(`An item of the topic ${quote(topic)}`, cause);
  }
}

export function decodeValue({ codec, values }: PeerSettings, encoded: EncodedValue): unknown {
  const types: unknown = encoded.types ? JSON.parse(encoded.types) : undefined;
  const response = { result: codec.parse(encoded.text), 'rpc.types': types };
  const violation = values?.revive(response, false);
  if (violation) throw violation;
  return response.result;
}
