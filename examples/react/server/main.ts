import fastifyStatic from '@fastify/static';
import Fastify from 'fastify';
import { join } from 'node:path';
import { richValues } from 'wirepeer';
import { redisBackplane } from 'wirepeer/redis';
import { serve } from 'wirepeer/server';
import { MAX_FILE_BYTES, type Role, ROLES } from '../shared/model.js';
import { signIn, verifyToken } from './auth.js';
import { methods } from './methods.js';

const app = Fastify();
app.register(fastifyStatic, { root: join(import.meta.dirname, '../dist') });
app.post<{ Params: { role: Role } }>(
  '/demo-sign-in/:role',
  { schema: { params: { type: 'object', properties: { role: { enum: ROLES } } } } },
  (request) => signIn(request.params.role),
);

const { PORT = 8080, REDIS_URL } = process.env;

const server = await serve({
  server: app.server,
  path: '/rpc',
  methods,
  discover: { title: 'Task board', version: '2' },
  values: richValues,
  login: verifyToken,
  userId: (account) => account.user,
  expiresAt: (account) => account.expires,
  limits: { maxUploadBytes: MAX_FILE_BYTES },
  backplane: REDIS_URL ? redisBackplane({ url: REDIS_URL, prefix: 'board' }) : undefined,
});

/** All that the page needs to know of the server. */
export type App = typeof server;

// A deploy gives answers and uploads a minute to finish. Fastify waits for open sockets, so it is last.
const stop = (timeout: number) => server.close({ timeout }).then(() => app.close());
process.on('SIGTERM', () => stop(60_000)).on('SIGINT', () => stop(1000));

const url = await app.listen({ host: '127.0.0.1', port: Number(PORT) });
console.log(`Open ${url}/`);
