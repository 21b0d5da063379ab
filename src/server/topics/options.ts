import { withPositiveDefaults } from '../../util/options.js';
import { MIB } from '../../util/utf8.js';
import type { LogLimits } from '../cluster/topic-log.js';

export interface TopicOptions {
  /** How many items each topic keeps. Default 10,000. */
  maxItems?: number;
  /** How long an item is kept, in ms. Default 300,000. */
  maxAge?: number;
  /**
   * How much all topics keep together. Past it the oldest items go. One topic may take a quarter of
   * it, and so may one item. Default 64 MiB.
   */
  maxTotalBytes?: number;
}

export type TopicSettings = Required<TopicOptions>;

/** Below this, the bookkeeping of a single topic would leave no room for its items. */
const MIN_TOTAL_BYTES = 0x10000;

export function topicSettings(given?: TopicOptions): TopicSettings {
  const defaults = { maxItems: 10_000, maxAge: 300_000, maxTotalBytes: 64 * MIB };
  const settings = withPositiveDefaults('topics', defaults, given);
  if (settings.maxItems < 1) throw new RangeError('topics.maxItems must be at least 1');
  if (settings.maxTotalBytes < MIN_TOTAL_BYTES) {
    throw new RangeError(`topics.maxTotalBytes must be at least ${MIN_TOTAL_BYTES}`);
  }
  return settings;
}

/** The two shares add up to less than the total, so that a new item never has to evict itself. */
export function logLimits({ maxItems, maxAge, maxTotalBytes }: TopicSettings): LogLimits {
  return {
    maxItems: Math.floor(maxItems),
    maxAge,
    maxTotalBytes,
    maxTopicBytes: Math.floor(maxTotalBytes / 4),
    maxOverheadBytes: Math.floor(maxTotalBytes / 2),
  };
}
