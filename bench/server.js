// One contender's server, in a process of its own.

import { contenders } from './contenders.js';

let noted = 0;

const server = await (
  await contenders[process.argv[2]]()
).serve({
  add: ({ a, b }) => a + b,
  echo: (params) => params,
  note: ({ n }) => void (noted += n),
  noted: () => noted,
  burst({ count }) {
    for (let n = 1; n <= count; n++) server.broadcast({ n });
    return count;
  },
  async *items({ count }) {
    for (let n = 0; n < count; n++) yield { n };
  },
});

process.on('message', () => {
  globalThis.gc();
  globalThis.gc();
  process.send(process.memoryUsage().heapUsed);
});
process.on('disconnect', () => process.exit());
process.send(server.port);
