// Sends the benchmark's news through a room or a topic, in place of a broadcast to everyone.

import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createServer } from 'node:net';

/** Starts a Redis that ends with this process, and resolves to a backplane on it. */
async function startRedis() {
  const probe = createServer().listen(0, '127.0.0.1');
  await once(probe, 'listening');
  const { port } = probe.address();
  await once(probe.close(), 'close');
  const args = ['--bind', '127.0.0.1', '--port', port, '--save', ''];
  const redis = spawn('redis-server', args, { stdio: ['ignore', 'pipe', 'inherit'] });
  process.on('exit', () => redis.kill()).on('SIGTERM', () => process.exit());
  await new Promise((resolve, reject) => {
    redis.stdout.on('data', (text) => /Ready to accept/.test(text) && resolve());
    redis.on('error', reject).on('exit', () => reject(new Error('redis-server has ended')));
  });
  const { redisBackplane } = await import('wirepeer/redis');
  return redisBackplane({ url: `redis://127.0.0.1:${port}` });
}

export async function serveFanOut(serve, methods, { fanOut, redis }) {
  const server = await serve({
    port: 0,
    backplane: redis ? await startRedis() : undefined,
    methods: { ...methods, feed: (_, { cursor, signal }) => topic.read({ after: cursor, signal }) },
  });
  const [room, topic] = [server.room('news'), server.topic('news')];
  if (fanOut === 'topic') return { port: server.port, broadcast: topic.publish };
  server.on('connection', (peer) => room.join(peer));
  return { port: server.port, broadcast: (params) => room.notify('news', params) };
}
