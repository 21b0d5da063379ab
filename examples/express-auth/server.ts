// An Express app logs a user in, and the same cookie opens the socket and answers POSTs.
//
//   node --import tsx examples/express-auth/server.ts

import express from 'express';
import { randomUUID } from 'node:crypto';
import { createServer } from 'node:http';
import { method, RpcError } from 'wirepeer';
import { serve } from 'wirepeer/server';

interface User {
  name: string;
  admin: boolean;
}

const MAX_LOGINS = 1000;
const logins = new Map<string | undefined, User>();

// It takes anyone's word for their name. A real application checks a password here.
const app = express().post('/login/:name', ({ params: { name } }, response) => {
  const id = randomUUID();
  if (logins.size === MAX_LOGINS) logins.delete(logins.keys().next().value);
  logins.set(id, { name, admin: name === 'root' });
  response.cookie('login', id, { httpOnly: true, sameSite: 'strict' }).sendStatus(204);
});

const open = method.for<unknown, User>();
const admin = open.with(({ peer }) => {
  if (!peer.data.admin) throw new RpcError(403, 'Admins only');
});

const http = createServer(app);
const server = await serve({
  server: http,
  path: '/rpc',
  http: true,
  authenticate: ({ headers }) =>
    logins.get(/(?:^|; )login=([\w-]+)/.exec(headers.cookie ?? '')?.[1]),
  userId: ({ name }) => name,
  methods: {
    whoami: open({}, (_, { peer }) => peer.data.name),
    'admin.online': admin({}, (_, { server }) => [...server.peers].map(({ data }) => data.name)),
  },
});

http.listen(Number(process.env.PORT ?? 8080), '127.0.0.1', () => {
  console.log(`Log in with a POST to http://127.0.0.1:${server.port}/login/NAME`);
});
