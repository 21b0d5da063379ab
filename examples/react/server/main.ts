import fastifyStatic from '@fastify/static';
import Fastify from 'fastify';
import { join } from 'node:path';
import { richValues } from 'wirepeer';
import { serve, type Server } from 'wirepeer/server';
import { MAX_FILE_BYTES, type Role, ROLES } from '../shared/model.js';
import { issueToken, type Session, verifyToken } from './auth.js';
import { createMethods } from './methods.js';

const app = Fastify();
app.register(fastifyStatic, { root: join(import.meta.dirname, '../dist') });
app.post<{ Params: { role: Role } }>(
  '/demo-sign-in/:role',
  { schema: { params: { type: 'object', properties: { role: { enum: ROLES } } } } },
  (request) => issueToken(request.params.role),
);

const rpc: Server<unknown, Session> = await serve({
  server: app.server,
  path: '/rpc',
  methods: createMethods(() => rpc.topic('board')),
  discover: { title: 'Task board', version: '1' },
  values: richValues,
  login: verifyToken,
  expiresAt: (session) => session.expires,
  resume: { identity: (session) => session.user },
  // This leaves room for a file that goes as base64.
  limits: { maxMessageBytes: 2 * MAX_FILE_BYTES },
});

// Fastify waits for open sockets, so wirepeer closes first.
for (const signal of ['SIGTERM', 'SIGINT'])
  process.on(signal, () => rpc.close().then(() => app.close()));

const url = await app.listen({ host: '127.0.0.1', port: Number(process.env.PORT ?? 8080) });
console.log(`Open ${url}/`);
