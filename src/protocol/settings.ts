import type { Codec, Encoder, ValueFormat } from './codec/encoder.js';
import type { ResolvedLimits } from './limits.js';
import type { Version } from './messages.js';
import type { Validator } from './validate.js';

/** How one end reads and writes messages. */
export interface WireSettings {
  readonly version: Version;
  readonly codec: Codec;
  readonly values: ValueFormat | undefined;
  readonly encoder: Encoder;
  readonly validator: Validator;
  readonly limits: ResolvedLimits;
  /** Whether to offer packs. Only a socket's peer does. */
  readonly pack?: boolean;
  /** Whether the user set `maxConcurrent`. A notification past it is then refused, and does not wait. */
  readonly isConcurrencyHard: boolean;
}
