// The page of bench/upload.js, which drives it over a connection of its own.

import { connect, richValues, Upload } from 'wirepeer';

let file;

/** Writes a file to the origin's private folder, so that it is read from disk as a chosen one is. */
async function makeFile([megabytes]) {
  const folder = await navigator.storage.getDirectory();
  const handle = await folder.getFileHandle('file', { create: true });
  const writer = await handle.createWritable();
  const block = new Uint8Array(1e6).map(() => Math.random() * 256);
  for (let count = 0; count < megabytes; count++) await writer.write(block);
  await writer.close();
  file = await handle.getFile();
}

async function send([way]) {
  const peer = connect('/', { values: richValues, resume: way === 'resume' });
  await peer.request('other');
  let isDone = false;
  let longestWait = 0;
  const otherCalls = (async () => {
    while (!isDone) {
      const calledAt = performance.now();
      await peer.request('other');
      longestWait = Math.max(longestWait, performance.now() - calledAt);
      await new Promise((resolve) => setTimeout(resolve, 20));
    }
  })();

  const startedAt = performance.now();
  const sum = await (way === 'post'
    ? fetch('/', { method: 'POST', body: file }).then((response) => response.text())
    : peer.request('hash', [new Upload(file, { onProgress() {} })]));
  const ms = performance.now() - startedAt;
  isDone = true;
  await otherCalls;
  await peer.close();
  return { ms, longestWait, sum };
}

connect('/', { methods: { makeFile, send } }).notify('ready');
