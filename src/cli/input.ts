// Reads what the user supplies: params, tokens and scripts, in UTF-8 or UTF-16.

import { readFile, stat } from 'node:fs/promises';
import { Transform } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import type { Params } from '../protocol/messages.js';
import { toError } from '../util/errors.js';
import { UsageError } from './errors.js';
import { losslessJson } from './lossless-json.js';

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

export type TokenSource = { file: string } | { variable: string };

/**
 * Makes the `credentials` option. The token is read now, so that a mistake is a usage error. A file
 * is read again at each renewal, since another program may be keeping it fresh.
 */
export async function tokenReader(source: TokenSource): Promise<() => Promise<string>> {
  const first = await readToken(source);
  // A pipe can be read only once.
  const mayChange = 'file' in source && (await stat(source.file)).isFile();
  return async () => (mayChange ? readToken(source) : first);
}

async function readToken(source: TokenSource): Promise<string> {
  const isFile = 'file' in source;
  const token = (isFile ? await readText(source.file) : process.env[source.variable])?.trim();
  if (token) return token;
  // The variable is not named, in case the token itself was given in place of its name.
  throw new UsageError(
    isFile ? `${source.file} is empty` : '--token-env names a variable that is empty or not set',
  );
}

/** Reads a file of UTF-8 or UTF-16. */
async function readText(path: string): Promise<string> {
  const bytes = await readFile(path).catch((error: unknown) => {
    throw new UsageError(`Cannot read ${path}: ${toError(error).message}`);
  });
  return decodeInput(bytes, path);
}

/**
 * Detects UTF-16 by its byte-order mark or, without one, by a zero byte. The text starts with an
 * ASCII character, and in UTF-16 one of that character's two bytes is zero.
 */
function encodingOf([first, second]: Uint8Array): string {
  if (first === 0xff || second === 0) return 'utf-16le';
  return first === 0xfe || first === 0 ? 'utf-16be' : 'utf-8';
}

function decodeInput(bytes: Uint8Array, source: string): string {
  try {
    return new TextDecoder(encodingOf(bytes), { fatal: true }).decode(bytes);
  } catch {
    throw new UsageError(`${source} is neither UTF-8 nor UTF-16. Save it as UTF-8`);
  }
}

/** A stream that decodes a script piped to `shell`, detecting its encoding from the first chunk. */
export function scriptDecoder(): Transform {
  let decoder: TextDecoder | undefined;
  return new Transform({
    transform(chunk: Buffer, _, done) {
      decoder ??= new TextDecoder(encodingOf(chunk));
      done(null, decoder.decode(chunk, { stream: true }));
    },
  });
}
