import { stat } from 'node:fs/promises';
import { UsageError } from './errors.js';
import { readText } from './text-files.js';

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
