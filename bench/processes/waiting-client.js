// A contender's client for the waits of waits.js, in a process of its own.

import { equal } from 'node:assert/strict';
import { subscribe } from 'node:diagnostics_channel';
import { moduleOf } from '../contenders/index.js';
import { answerCommands } from './commands.js';

const [name] = process.argv.slice(2);
const { connect, logInAndCall } = await import(moduleOf(name, 'client'));

/** When the newest TCP connection was made. Node shows us each socket that a library opens. */
let connectedAt;
subscribe('net.client.socket', ({ socket }) =>
  socket.once('connect', () => (connectedAt = performance.now())),
);

let [client, serverUrl, streamEnded] = [];

answerCommands('ready', {
  /** The ms from TCP connected to the result of the first call. */
  async timeFirstResult({ url, token }) {
    const { result, close } = await logInAndCall(url, token, 'add', { a: 1, b: 1 });
    const ms = performance.now() - connectedAt;
    equal(result, 2);
    await close();
    return ms;
  },

  /** Connects to `url`, and starts a stream of `count` items. Any later dial goes to `nextUrl`. */
  async startStream({ url, nextUrl, count }) {
    serverUrl = url;
    client = await connect(
      () => serverUrl,
      () => {},
      { resume: true },
    );
    serverUrl = nextUrl;
    let items = 0;
    await new Promise((started) => {
      const onItem = ({ n }) => (equal(n, items++), started());
      streamEnded = client.stream('ticks', { count }, onItem).then(() => equal(items, count));
    });
  },

  /** The ms that one call takes. It is answered once the stream has ended too. */
  async timeCall() {
    const start = performance.now();
    equal(await client.call('add', { a: 1, b: 1 }), 2);
    const ms = performance.now() - start;
    await streamEnded;
    await client.close();
    return ms;
  },
});
