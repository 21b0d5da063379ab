// A page has one connection and no heap limit to speak of, so its queues are plain ones.

export { Queue as PackedQueue } from './collections.js';

export const FOR_SIZE = undefined;
