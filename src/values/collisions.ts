// Finds the keys of a Map or Set that would take quadratic time to add. V8 hashes strings with a
// secret, but numbers and bigints with none, so a sender can choose keys that share a bucket, and a
// megabyte of those takes many seconds. This repeats V8's hashing and counts the comparisons.
// Timing the real table would refuse ordinary keys on a busy machine, and none on workerd, whose
// clock stands still while code runs.

/**
 * How many comparisons a key may need on average, where an ordinary one needs under two. Since the
 * allowance is for each key, spreading keys over many collections or messages gains nothing.
 */
const STEPS_PER_NUMBER = 32;
/**
 * Only the lowest 64 bits of a bigint are hashed, so honest ones can collide, as IPv6 prefixes do.
 * They can have more, since each takes several times as much of a message as a number does.
 */
const STEPS_PER_BIGINT = 128;

/** No table with this few keys can be over the allowance. It is a power of two, as V8's sizes are. */
const SMALL_TABLE = 2 * STEPS_PER_NUMBER;

/** Whether a table would take too long to make from the keys of `entries`. */
export function keysCollide<T>(entries: readonly T[], keyOf: (entry: T) => unknown): boolean {
  if (entries.length <= SMALL_TABLE) return false;
  const hashes = new Int32Array(entries.length);
  let count = 0;
  let stepsLeft = 0;
  for (const entry of entries) {
    const key = keyOf(entry);
    if (typeof key === 'number') {
      hashes[count++] = hashNumber(key);
      stepsLeft += STEPS_PER_NUMBER;
    } else if (typeof key === 'bigint') {
      hashes[count++] = hashBigInt(key);
      stepsLeft += STEPS_PER_BIGINT;
    }
  }
  // A table doubles when it has two keys for each bucket. Keys can collide at one size and not at
  // the next, so each size is charged for the keys that are added while it lasts.
  for (let buckets = SMALL_TABLE; buckets < count; buckets *= 2) {
    const lengths = new Uint32Array(buckets);
    for (let index = 0; index < count && index < 2 * buckets; index++) {
      const length = lengths[hashes[index]! & (buckets - 1)]!++;
      if (index >= buckets) stepsLeft -= length;
    }
    if (stepsLeft < 0) return true;
  }
  return false;
}

const bits = /* @__PURE__ */ new DataView(/* @__PURE__ */ new ArrayBuffer(8));

function hashNumber(key: number): number {
  if ((key | 0) === key) return hash32(key);
  bits.setFloat64(0, key);
  return hash64(bits.getUint32(0), bits.getUint32(4));
}

function hashBigInt(key: bigint): number {
  bits.setBigUint64(0, key < 0 ? -key : key);
  return hash64(bits.getUint32(0), bits.getUint32(4));
}

/** Thomas Wang's hash of 32 bits, which V8 calls `ComputeUnseededHash`. */
function hash32(key: number): number {
  let hash = Math.imul(key, 0x7fff) - 1;
  hash = Math.imul(hash ^ (hash >>> 12), 5);
  hash = Math.imul(hash ^ (hash >>> 4), 2057);
  return hash ^ (hash >>> 16);
}

/** Each round is `hash = hash * factor + addend`, and then `hash ^= hash >> shift`. */
const ROUNDS = [
  { factor: 0x3ffff, addend: -1, shift: 31 },
  { factor: 21, addend: 0, shift: 11 },
  { factor: 65, addend: 0, shift: 22 },
];

/** His hash of 64 bits, V8's `ComputeLongHash`. It works on two halves, since bigints are slow. */
function hash64(high: number, low: number): number {
  for (const { factor, addend, shift } of ROUNDS) {
    const product = low * factor + addend;
    high = Math.imul(high, factor) + Math.floor(product / 2 ** 32);
    low = (product ^ (product >>> shift) ^ (high << (32 - shift))) >>> 0;
    high ^= high >>> shift;
  }
  return low;
}
