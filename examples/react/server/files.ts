import { existsSync, mkdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

const folder = process.env.DATA_DIR ?? join(import.meta.dirname, '../data');
mkdirSync(folder, { recursive: true });

/** The data folder. It is synchronous, so that each handler runs to its end before the next. */
export const files = {
  has: (name: string): boolean => existsSync(join(folder, name)),
  read: (name: string): Buffer<ArrayBuffer> => readFileSync(join(folder, name)),
  remove: (name: string): void => rmSync(join(folder, name), { force: true }),

  /** Replaces a file atomically: a crash leaves the old content or the new. */
  write(name: string, content: string | Uint8Array): void {
    const path = join(folder, name);
    writeFileSync(`${path}.tmp`, content, { flush: true, mode: 0o600 });
    renameSync(`${path}.tmp`, path);
  },
};
