import { createHash } from 'node:crypto';
import { richValues, type Upload } from 'wirepeer';
import { gate } from '../support/peers.js';

export const KIB = 1024;
export const rich = { values: richValues };

/** Bytes in which a chunk that is lost, doubled or out of place changes the hash. */
export const bytesOf = (length: number) =>
  createHash('shake128', { outputLength: length }).update('seed').digest();

export async function hash(chunks: AsyncIterable<Uint8Array> | Uint8Array[]) {
  const sha = createHash('sha256');
  for await (const chunk of chunks) sha.update(chunk);
  return sha.digest('hex');
}

export async function textOf(file: Upload) {
  let text = '';
  for await (const chunk of file) text += Buffer.from(chunk).toString();
  return text;
}

/** A source that tells what is done with it. After its pieces it waits for ever, unless it `ends`. */
export function watched(pieces: (string | Uint8Array)[] = [], ends = false) {
  const seen = { reads: 0, closed: gate() };
  const source = new ReadableStream(
    {
      pull(controller) {
        const piece = pieces[seen.reads++];
        if (piece) controller.enqueue(piece);
        else if (ends) controller.close();
      },
      cancel: () => seen.closed.open(),
    },
    { highWaterMark: 0 },
  );
  return Object.assign(seen, { source });
}
