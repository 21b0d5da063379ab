// Estimates how much memory parsed JSON takes, which can be many times the length of its text.

import type { JsonObject } from '../../util/objects.js';

// Roughly what V8 takes for parsed JSON, in bytes, on a 64-bit machine.
const CONTAINER_BYTES = 56;
const SLOT_BYTES = 16;
const MEMBER_BYTES = 24;
/** An object with an integer key also gets an array, of up to some 35 slots for a single key. */
const ELEMENTS_BYTES = 300;

/** How many times its length the densest JSON takes once parsed. */
export const WORST_GROWTH = 32;

/**
 * Estimates the memory that a parsed array or object takes. Gives `Infinity` if it has more than
 * `levels` levels of them. Throws if it is deeper than the stack.
 *
 * @param charBytes What one character of a string takes: 1, or 2 if any is not ASCII. With 0,
 * strings are left out.
 */
export function measure(container: object, levels: number, charBytes: number): number {
  if (levels < 1) return Infinity;
  let bytes = CONTAINER_BYTES;
  if (Array.isArray(container)) {
    for (let index = 0; index < container.length; index++) {
      bytes += SLOT_BYTES + measureValue(container[index], levels, charBytes);
    }
    return bytes;
  }
  for (const name in container) {
    // Integer keys come first, so only the first key need be looked at.
    if (bytes === CONTAINER_BYTES && name < ':' && /^\d+$/.test(name)) bytes += ELEMENTS_BYTES;
    const member = (container as JsonObject)[name];
    bytes += MEMBER_BYTES + name.length + measureValue(member, levels, charBytes);
  }
  return bytes;
}

function measureValue(value: unknown, levels: number, charBytes: number): number {
  if (typeof value === 'string') return value.length * charBytes;
  return typeof value === 'object' && value !== null ? measure(value, levels - 1, charBytes) : 0;
}
