import { batchesExtension } from '../batches/outbound.js';
import { streamsExtension } from '../streams/streams.js';
import { subscriptionsExtension } from '../subscriptions/subscriptions.js';
import { validationExtension } from '../validation/validator.js';
import type { Extension } from './extension.js';

/**
 * The extensions that every peer has. `connect` and the server each add their own half of resume,
 * so that a browser's bundle does not hold the server's.
 */
export const PEER_EXTENSIONS: readonly Extension[] = [
  validationExtension,
  batchesExtension,
  streamsExtension,
  subscriptionsExtension,
];
