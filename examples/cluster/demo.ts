// Starts two nodes, puts a client on each, and has them talk. Needs a running Redis.
//
//   REDIS_URL=redis://127.0.0.1:6379 node --import tsx examples/cluster/demo.ts

import { fork } from 'node:child_process';
import { createInterface } from 'node:readline';
import { connect } from 'wirepeer';
import type { App } from './node.js';

const nodes = [1, 2].map(() =>
  fork(new URL('node.ts', import.meta.url), {
    env: { ...process.env, PORT: '0' },
    stdio: ['ignore', 'pipe', 'inherit', 'ipc'],
  }),
);

async function member(name: string, index: number) {
  for await (const url of createInterface(nodes[index].stdout!)) {
    const peer = connect<App>(url, {
      methods: { name: () => name, said: ({ text }) => console.log(`${name} heard: ${text}`) },
    });
    await peer.remote.join({ room: 'lobby' });
    return peer;
  }
  throw new Error('A node did not start. Is Redis running at REDIS_URL?');
}

try {
  const [east, west] = await Promise.all(['East', 'West'].map(member));
  await east.remote.say({ room: 'lobby', text: 'Hello from the other node' });
  const names = await east.remote.rollCall({ room: 'lobby' });
  console.log(`In the lobby: ${names.sort().join(', ')}`);
  await Promise.all([east.close(), west.close()]);
} finally {
  for (const node of nodes) node.kill();
}
