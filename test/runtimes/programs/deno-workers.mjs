// Prints what becomes of a call to a worker, for each way in which the worker can fail.

import { Peer, portSocket } from 'wirepeer';

function throwSoon() {
  setTimeout(() => {
    throw new Error('Oops');
  });
}

async function call(file, method) {
  const worker = new Worker(new URL(file, import.meta.url), { type: 'module' });
  worker.addEventListener('error', (event) => event.preventDefault());
  const peer = new Peer(portSocket(worker), { timeout: 20_000 });
  const outcome = await peer
    .request(method)
    .catch(({ closeCode, closeReason }) => [closeCode, closeReason]);
  worker.terminate();
  return outcome;
}

if ('WorkerGlobalScope' in globalThis) {
  const methods = {
    die: () => new Promise(throwSoon),
    survive: () =>
      new Promise((resolve) => {
        self.addEventListener('error', (event) => (event.preventDefault(), resolve('alive')));
        throwSoon();
      }),
  };
  new Peer(portSocket(self), { methods });
} else {
  const calls = [call('missing.mjs', 'die'), call('', 'die'), call('', 'survive')];
  console.log(JSON.stringify(await Promise.all(calls)));
}
