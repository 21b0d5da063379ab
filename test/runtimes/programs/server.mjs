import process from 'node:process';
import { serve } from 'wirepeer/server';
import { methods } from './methods.mjs';

const server = await serve({
  port: 0,
  methods,
  http: true,
  authenticate: async ({ url }) => !url.includes('stranger'),
  heartbeat: { interval: 50, timeout: 1000 },
});
process.once('SIGTERM', () => server.close());
console.log(server.url);
