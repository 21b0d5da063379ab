// An Express app logs a user in, and the same cookie opens the socket and answers POSTs.
//
//   node --import tsx examples/express-auth/server.ts

import express from 'express';
import { randomUUID } from 'node:crypto';
import { createServer } from 'node:http';
import { RpcError } from 'wirepeer';
import { serve } from 'wirepeer/server';

interface User {
  name: string;
  admin: boolean;
}

const MAX_SESSIONS = 1000;
const sessions = new Map<string | undefined, User>();

// It takes anyone's word for their name. A real application checks a password here.
const app = express().post('/login/:name', ({ params: { name } }, response) => {
  const session = randomUUID();
  if (sessions.size === MAX_SESSIONS) sessions.delete(sessions.keys().next().value);
  sessions.set(session, { name, admin: name === 'root' });
  response.cookie('session', session, { httpOnly: true, sameSite: 'strict' }).sendStatus(204);
});

const http = createServer(app);
const server = await serve<object, User>({
  server: http,
  path: '/rpc',
  http: true,
  authenticate: ({ headers }) =>
    sessions.get(/(?:^|; )session=([\w-]+)/.exec(headers.cookie ?? '')?.[1]),
  resume: { identity: ({ name }) => name },
  middleware: [
    ({ method, peer }, next) => {
      if (method.startsWith('admin.') && !peer.data.admin) throw new RpcError(403, 'Admins only');
      return next();
    },
  ],
  methods: {
    whoami: (_, { peer }) => peer.data.name,
    'admin.online': (): string[] => [...server.peers].map(({ data }) => data.name),
  },
});

http.listen(Number(process.env.PORT ?? 8080), '127.0.0.1', () => {
  console.log(`Log in with a POST to http://127.0.0.1:${server.port}/login/NAME`);
});
