// A long link: a TCP relay to a local port, which delays each direction by a given time.

import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { answerCommands } from './commands.js';

/** The most that the link holds in one direction. That allows 670 MB/s, which nobody reaches. */
const MAX_HELD_BYTES = 2 ** 24;

const host = '127.0.0.1';
const [port, delayMs] = process.argv.slice(2).map(Number);

function forward(from, to) {
  let held = 0;
  // Timers of one duration fire in the order in which they were set.
  const later = (action) => setTimeout(action, delayMs);
  from.on('data', (chunk) => {
    if ((held += chunk.length) > MAX_HELD_BYTES) from.pause();
    const written = () => (held -= chunk.length) <= MAX_HELD_BYTES && from.resume();
    later(() => to.write(chunk, written));
  });
  from.on('close', () => later(() => to.end()));
  from.on('error', () => to.destroy());
}

const relay = createServer({ noDelay: true }, (near) => {
  const far = connect({ host, port, noDelay: true });
  forward(near, far);
  forward(far, near);
});
await once(relay.listen(0, host), 'listening');

answerCommands(relay.address().port);
