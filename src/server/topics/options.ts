import { withPositiveDefaults } from '../../util/options.js';

export interface TopicOptions {
  /** How many items each topic keeps. Default 10,000. */
  maxItems?: number;
  /** How long an item is kept, in ms. Default 300,000. */
  maxAge?: number;
}

export type TopicSettings = Required<TopicOptions>;

export function topicSettings(given?: TopicOptions): TopicSettings {
  return withPositiveDefaults('topics', { maxItems: 10_000, maxAge: 300_000 }, given);
}
