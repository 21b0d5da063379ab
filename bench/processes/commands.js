// A child's side of child.js. A command that fails ends the process, and with it the run.

import { Session } from 'node:inspector/promises';

let session;

const common = {
  heap() {
    globalThis.gc();
    globalThis.gc();
    return process.memoryUsage().heapUsed;
  },

  /** The seconds of CPU time that all the threads of this process have used, the kernel's included. */
  cpu() {
    const { user, system } = process.cpuUsage();
    return (user + system) / 1e6;
  },

  async startProfile() {
    session = new Session();
    session.connect();
    await session.post('Profiler.enable');
    await session.post('Profiler.start');
  },

  async stopProfile() {
    const { profile } = await session.post('Profiler.stop');
    session.disconnect();
    return profile;
  },
};

export function answerCommands(greeting, commands = {}) {
  process.on('message', async ({ command, settings }) => {
    process.send({ result: await (commands[command] ?? common[command])(settings) });
  });
  process.on('disconnect', () => process.exit());
  process.send({ result: greeting });
}
