import * as fs from 'node:fs';
import { join } from 'node:path';
import { pipeline } from 'node:stream/promises';

const folder = process.env.DATA_DIR ?? join(import.meta.dirname, '../data');
fs.mkdirSync(folder, { recursive: true });

const path = (name: string): string => join(folder, name);

/** The data folder. Records are synchronous, so that one handler's change ends before the next. */
export const files = {
  has: (name: string): boolean => fs.existsSync(path(name)),
  read: (name: string): Buffer => fs.readFileSync(path(name)),
  remove: (name: string): void => fs.rmSync(path(name), { force: true }),

  /** Replaces a file atomically: a crash leaves the old content or the new. */
  write(name: string, content: string | Uint8Array): void {
    const draft = path(`${name}.${process.pid}.tmp`);
    fs.writeFileSync(draft, content, { flush: true, mode: 0o600 });
    fs.renameSync(draft, path(name));
  },

  readStream: (name: string): AsyncIterable<Uint8Array<ArrayBuffer>> =>
    fs.createReadStream(path(name)),

  /** Resolves to the number of bytes written. */
  async writeStream(name: string, source: AsyncIterable<Uint8Array>): Promise<number> {
    const file = fs.createWriteStream('', { fd: fs.openSync(path(name), 'w', 0o600), flush: true });
    await pipeline(source, file);
    return file.bytesWritten;
  },
};
