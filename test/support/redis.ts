import { findProgram, freePort, launch, scratch, stop } from './programs.js';

export const redisPath = findProgram(['redis-server'], 'apt-get install redis-server');

export async function redis() {
  const port = await freePort();
  const args = ['--bind', '127.0.0.1', '--port', `${port}`, '--save', '', '--dir', scratch()];
  async function start() {
    const { child, prints } = launch(redisPath!, args);
    await prints(/Ready to accept/);
    return child;
  }
  const self = {
    url: `redis://127.0.0.1:${port}`,
    child: await start(),
    stop: () => stop(self.child),
    start: async () => void (self.child = await start()),
  };
  return self;
}
