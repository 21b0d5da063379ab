import { MAX_FILE_BYTES } from '../shared/model.js';
import { peer } from './peer.js';

export async function upload(id: string, file: File): Promise<void> {
  if (file.size > MAX_FILE_BYTES) {
    throw new Error(`A file may be at most ${formatSize(MAX_FILE_BYTES)}.`);
  }
  const bytes = new Uint8Array(await file.arrayBuffer());
  await peer.remote.attachments.upload({ id, name: file.name, bytes });
}

export async function download(id: string): Promise<void> {
  const { name, bytes } = await peer.remote.attachments.download({ id });
  // With this type the browser saves the file, and never runs it as a page of ours.
  const href = URL.createObjectURL(new Blob([bytes], { type: 'application/octet-stream' }));
  Object.assign(document.createElement('a'), { href, download: name }).click();
  URL.revokeObjectURL(href);
}

export function formatSize(bytes: number): string {
  return bytes < 1e6 ? `${Math.ceil(bytes / 1e3)} kB` : `${bytes / 1e6} MB`;
}
