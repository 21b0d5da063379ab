// A demo sign-in: anyone may have a token for any role. A real one checks who is asking first.

import { jwtVerify, SignJWT } from 'jose';
import { randomBytes, randomUUID } from 'node:crypto';
import type { Login, Role } from '../shared/model.js';
import { files } from './files.js';

export interface Account {
  user: string;
  role: Role;
  expires: Date;
}

const lifetime = `${process.env.TOKEN_SECONDS ?? process.env.SESSION_SECONDS ?? 8 * 60 * 60} seconds`;

// The key is kept on disk, so that tokens survive a restart.
if (!files.has('key')) files.write('key', randomBytes(32));
const key = files.read('key');

export async function signIn(role: Role): Promise<Login> {
  const user = randomUUID();
  const claims = new SignJWT({ role }).setProtectedHeader({ alg: 'HS256' }).setSubject(user);
  return { user, role, token: await claims.setExpirationTime(lifetime).sign(key) };
}

/** Gives `null` for a bad or expired token, which closes the connection with 4401. */
export async function verifyToken(token: unknown): Promise<Account | null> {
  if (typeof token !== 'string') return null;
  try {
    const { payload } = await jwtVerify<{ sub: string; role: Role; exp: number }>(token, key);
    return { user: payload.sub, role: payload.role, expires: new Date(payload.exp * 1000) };
  } catch {
    return null;
  }
}
