// Where a topic's keys and its channel are. Nodes of several releases share these names, and
// docs/topics.md describes them, so a change to one needs a new version.

import { createHash } from 'node:crypto';

/** How many partitions a cluster's topics are in. Each lies in one slot, and has its own index. */
export const PARTITIONS = 128;

/** Topics are kept in partitions, each of which one run of the script can reach the whole of. */
export interface TopicLayout {
  readonly isSharded: boolean;
  /** What the channel of every topic begins with. */
  readonly start: string;
  /** `topic` is the name as JSON. */
  partitionOf(topic: string): number;
  /** What the name of each key of a partition begins with. */
  keyStart(partition: number): string;
  channelStart(partition: number): string;
}

/** A channel names the database, since Redis shares its channels between all of them. */
export function singleLayout(prefix: string, database: string): TopicLayout {
  const start = `${prefix}topics:v1:`;
  return {
    isSharded: false,
    start,
    partitionOf: () => 0,
    keyStart: () => start,
    channelStart: () => `${start}${database}:`,
  };
}

/** Redis picks a name's slot by its first pair of braces, and that pair is always the partition's. */
export function clusterLayout(prefix: string): TopicLayout {
  const start = `${withoutBraces(prefix)}topics:cluster:v1:`;
  return {
    isSharded: true,
    start,
    partitionOf: (topic) => createHash('sha1').update(topic).digest()[0]! % PARTITIONS,
    keyStart: (partition) => `${start}{${partition}}:`,
    channelStart: (partition) => `${start}{${partition}}:`,
  };
}

/** A user's braces would otherwise put many names in one slot. `withBraces` undoes it. */
export const withoutBraces = (name: string): string => name.replace(/[%{]/g, encodeURIComponent);
export const withBraces = (name: string): string => name.replace(/%25|%7B/g, decodeURIComponent);
