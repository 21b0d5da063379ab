// The page of upload.test.ts, which calls `send`.

import { connect, richValues, Upload } from 'wirepeer';

/** Writes a file to the origin's private folder, so that it is read from disk as a chosen one is. */
async function makeFile(block, count) {
  const folder = await navigator.storage.getDirectory();
  const handle = await folder.getFileHandle('file', { create: true });
  const writer = await handle.createWritable();
  for (let index = 0; index < count; index++) {
    new DataView(block.buffer).setUint32(0, index);
    await writer.write(block);
  }
  await writer.close();
  return handle.getFile();
}

/** The page's heap, with its buffers. */
function memory() {
  // The second collection waits until the first has freed its buffers.
  globalThis.gc();
  globalThis.gc();
  return performance.memory.usedJSHeapSize;
}

async function send({ url, block, count }) {
  const file = await makeFile(block, count);
  const peer = connect(url, {
    values: richValues,
    resume: true,
    reconnect: { minDelay: 1, maxDelay: 10 },
  });
  const seen = { progress: [], resumes: 0, calls: 0, mostAhead: 0, mostHeld: 0 };
  peer.on('open', ({ resumed }) => (seen.resumes += resumed));
  const before = memory();

  let isDone = false;
  const otherCalls = (async () => {
    while (!isDone) {
      // What the server takes between two calls in a row was ahead of the second.
      const first = await peer.request('taken');
      seen.mostAhead = Math.max(seen.mostAhead, (await peer.request('taken')) - first);
      if (++seen.calls % 5 === 0) seen.mostHeld = Math.max(seen.mostHeld, memory() - before);
    }
  })();
  const onProgress = (sent) => seen.progress.push(sent);
  const sum = await peer.request('hash', [new Upload(file, { onProgress })]);
  isDone = true;
  await otherCalls;
  await peer.close();
  return { sum, ...seen };
}

connect('/control', { values: richValues, methods: { send } });
