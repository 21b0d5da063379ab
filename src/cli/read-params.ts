import { buffer } from 'node:stream/consumers';
import type { Params } from '../protocol/messages.js';
import { toError } from '../util/errors.js';
import { UsageError } from './errors.js';
import { losslessJson } from './lossless-json.js';
import { decodeInput, readText } from './text-files.js';

/** Reads a PARAMS argument: JSON, `@file`, or `-` for standard input. */
export async function readParams(argument: string | undefined): Promise<Params | undefined> {
  if (argument === undefined) return undefined;
  if (argument === '-')
    return parse(decodeInput(await buffer(process.stdin), 'The input'), 'The input');
  if (!argument.startsWith('@')) return parse(argument, 'PARAMS');

  const path = argument.slice(1);
  return parse(await readText(path), path);
}

function parse(text: string, source: string): Params {
  // Old Windows tools end a file with Ctrl-Z (0x1a), so drop one that only whitespace follows.
  // `trim` also removes the extra byte-order mark that concatenated files can start with.
  const json = text
    .replace('\x1a', (char, at: number) => (text.slice(at + 1).trim() ? char : ''))
    .trim();
  let params: unknown;
  try {
    params = losslessJson.parse(json);
  } catch (error) {
    throw new UsageError(`${source} is not valid JSON: ${toError(error).message}`);
  }
  if (!/^[[{]/.test(json)) throw new UsageError(`${source} must be a JSON array or object`);
  return params as Params;
}
