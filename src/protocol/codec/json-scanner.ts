// Scans JSON text for what `JSON.parse` cannot report: a number's exact digits, duplicate keys, and
// the nesting depth before memory is spent on parsing. Nothing here validates syntax. Nothing
// recurses or backtracks either, so hostile input cannot overflow the stack or take excessive time.

import { IS_BROWSER_BUILD } from '../../util/build.js';
import type { KeyCost } from './key-cost.js';

/** Visits each string, number, bracket, colon and comma. `first` is the token's first character. */
function scan(text: string, visit: (first: string, start: number, end: number) => void): void {
  for (let start = 0, end; start < text.length; start = end) {
    const first = text[start]!;
    end = start + 1;
    if (first === '"') {
      end = endOfString(text, start);
    } else if (startsNumber(first)) {
      while (end < text.length && '0123456789.eE+-'.includes(text[end]!)) end++;
    } else if (!isOpenBracket(first) && !isCloseBracket(first) && first !== ':' && first !== ',') {
      continue;
    }
    visit(first, start, end);
  }
}

/**
 * Returns the index just past the string that opens at `start`. It jumps between quotes with
 * `indexOf`, which is much faster on a long string than reading each character.
 */
function endOfString(text: string, start: number): number {
  for (let quote = start; (quote = text.indexOf('"', quote + 1)) > 0;) {
    let before = quote - 1;
    while (text[before] === '\\') before--;
    // An odd number of backslashes escapes the quote.
    const backslashes = quote - before - 1;
    if (backslashes % 2 === 0) return quote + 1;
  }
  return text.length;
}

const isOpenBracket = (char: string): boolean => char === '[' || char === '{';
const isCloseBracket = (char: string): boolean => char === ']' || char === '}';
const startsNumber = (char: string): boolean => char === '-' || (char >= '0' && char <= '9');

/** Rewrites each number of a valid JSON text for which `replace` returns something. */
export function replaceNumbers(
  text: string,
  replace: (literal: string) => string | undefined,
): string {
  let rewritten = '';
  let copyFrom = 0;
  scan(text, (first, start, end) => {
    const replacement = startsNumber(first) && replace(text.slice(start, end));
    if (!replacement) return;
    rewritten += text.slice(copyFrom, start) + replacement;
    copyFrom = end;
  });
  return rewritten + text.slice(copyFrom);
}

/**
 * Empties each array or object at nesting level `depth`, where the outermost value is level 1, so
 * that parsing the result cannot go any deeper. Gives up with `''` once the result is known to be
 * longer than `maxLength`.
 */
export function prune(text: string, depth: number, maxLength = Infinity): string {
  let kept = '';
  let copyFrom = 0;
  let level = 0;

  for (let at = 0; at < text.length; at++) {
    const char = text[at]!;
    if (char === '"') {
      at = endOfString(text, at) - 1;
    } else if (isOpenBracket(char)) {
      level++;
      if (level === depth) kept += text.slice(copyFrom, at + 1);
      if (kept.length > maxLength) return '';
    } else if (isCloseBracket(char)) {
      if (level === depth) copyFrom = at;
      level--;
    }
  }
  // If the text ends inside a container that is being emptied, the rest is dropped too.
  if (level < depth) kept += text.slice(copyFrom);
  return kept.length > maxLength ? '' : kept;
}

/** What parsing a text would build. */
interface Shape {
  /** Arrays and objects, other than those that pruning would remove. */
  containers: number;
  /** Commas directly inside the outermost container. */
  topLevelCommas: number;
  /** Whether pruning would remove anything. */
  reachesDepth: boolean;
}

/** Counts what `prune(text, depth)` would leave. It stops early once past `maxContainers`. */
export function scanShape(
  text: string,
  depth: number,
  maxContainers: number,
  keys?: KeyCost,
): Shape {
  let containers = 0;
  let topLevelCommas = 0;
  let reachesDepth = false;
  let level = 0;
  let stringStart = 0;
  let stringEnd = 0;
  // Every long message passes through this loop, so it avoids `scan` and its callback per token.
  for (let at = 0; at < text.length && containers <= maxContainers; at++) {
    const char = text[at]!;
    if (char === '"') {
      stringStart = at;
      stringEnd = endOfString(text, at);
      at = stringEnd - 1;
    } else if (char === ',') topLevelCommas += level === 1 ? 1 : 0;
    else if (isCloseBracket(char)) level--;
    else if (isOpenBracket(char)) {
      if (++level === depth) reachesDepth = true;
      if (level > depth) continue;
      containers++;
      if (!IS_BROWSER_BUILD && level > 0) keys?.openContainer(level);
    } else if (!IS_BROWSER_BUILD && char === ':' && stringEnd > 0 && level > 0 && level <= depth) {
      keys?.addKey(text, stringStart, stringEnd, level);
      stringEnd = 0;
    }
  }
  if (!IS_BROWSER_BUILD) containers += keys?.containers ?? 0;
  return { containers, topLevelCommas, reachesDepth };
}

/**
 * Finds keys that occur twice in one object, at any depth of a valid JSON text. Returns a map from
 * the index of a batch entry to a duplicate key inside it. A single message has index 0.
 */
export function findDuplicates(text: string): Map<number, string> {
  const duplicates = new Map<number, string>();
  // One element for each enclosing container: an object's keys so far, or `undefined` for an array.
  const stack: (Set<string> | undefined)[] = [];
  let entry = 0;
  let lastString = '';
  scan(text, (first, start, end) => {
    if (isOpenBracket(first)) {
      stack.push(first === '{' ? new Set() : undefined);
    } else if (isCloseBracket(first)) {
      stack.pop();
    } else if (first === '"') {
      lastString = text.slice(start, end);
    } else if (first === ',') {
      const isBetweenBatchEntries = stack.length === 1 && stack[0] === undefined;
      if (isBetweenBatchEntries) entry++;
    } else if (first === ':') {
      // Parse the key, so that two different escapes of the same name count as duplicates.
      const name = JSON.parse(lastString) as string;
      const names = stack.at(-1)!;
      if (names.has(name)) duplicates.set(entry, name);
      names.add(name);
    }
  });
  return duplicates;
}
