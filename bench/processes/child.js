// The parent's side of a Node process that answers commands. commands.js is the other side.

import { fork } from 'node:child_process';
import { once } from 'node:events';

/** Resolves when the process is ready, with what it said then as `greeting`. */
export async function startChild(file, ...args) {
  const child = fork(new URL(file, import.meta.url), args, { execArgv: ['--expose-gc'] });
  const died = (code, signal) => {
    console.error(`${[file, ...args].join(' ')} ended with ${signal ?? `status ${code}`}`);
    process.exit(1);
  };
  // A process that is stuck in a loop would not notice that its parent has gone.
  const kill = () => child.kill();
  child.on('exit', died);
  process.on('exit', kill);
  const answer = async () => (await once(child, 'message'))[0].result;
  return {
    greeting: await answer(),
    ask: (command, settings) => (child.send({ command, settings }), answer()),
    async stop() {
      process.off('exit', kill);
      child.off('exit', died).kill();
      await once(child, 'exit');
    },
  };
}

// Each child has a listener.
process.setMaxListeners(200);
