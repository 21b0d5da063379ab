import { readFile } from 'node:fs/promises';
import { Transform } from 'node:stream';
import { toError } from '../util/errors.js';
import { UsageError } from './errors.js';

/** Reads a file of UTF-8 or UTF-16. */
export async function readText(path: string): Promise<string> {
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

export function decodeInput(bytes: Uint8Array, source: string): string {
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
