// A client that comes back as another user, and identities that tell users apart badly or not at all.

import { describe, expect, test, vi } from 'vitest';
import { type ConnectOptions, ConnectionClosedError, type Interceptor, tracked } from 'wirepeer';
import type { ServeOptions } from 'wirepeer/server';
import { deployment } from '../support/deploy.js';
import {
  bare,
  client,
  events,
  failure,
  gate,
  Inbox,
  never,
  request,
  server,
} from '../support/peers.js';
import { reconnect, session } from '../support/session.js';

const USERS: Record<string, string> = {
  'token-1': 'ann@example.com',
  'token-2': 'ann@example.com',
  'token-3': 'bob@example.com',
};
const [ANN, BOB] = [USERS['token-1'], USERS['token-3']];

interface Setup {
  hook: 'login' | 'authenticate';
  resume: boolean;
  /** The server that the client comes back to. */
  node: 'the same' | 'another';
}

const setups = (['the same', 'another'] as const).flatMap((node): Setup[] => [
  { hook: 'login', resume: true, node },
  { hook: 'login', resume: false, node },
  { hook: 'authenticate', resume: true, node },
]);

/** What a promise settles with, so that a test can say what it expected in place of a success. */
const outcome = (promise: Promise<unknown>) => promise.catch((error: unknown) => error);

function expectNotSent(error: unknown) {
  expect(error).toBeInstanceOf(ConnectionClosedError);
  expect(error).toMatchObject({ sent: false });
}

/** Two servers that know nothing of each other, and a client that is open at the first as Ann. */
async function signedIn(
  { hook, resume, node }: Setup,
  options: ConnectOptions = {},
  identity: (data: any) => unknown = ({ user }) => user,
) {
  /** The method and the user of each call that reached a handler. */
  const ran = new Inbox<[string, string]>();
  const finish = gate();
  const find = (token: string) => ({ user: USERS[token], token });
  const servers: Awaited<ReturnType<typeof deployment>> = await deployment(
    (name): ServeOptions<any, any> => ({
      ...(hook === 'login'
        ? { login: find }
        : { authenticate: ({ headers }) => find(headers.authorization!) }),
      resume: { identity },
      middleware: [({ method, peer }, next) => (ran.push([method, peer.data.user]), next())],
      methods: {
        whoami: (_, { peer }) => peer.data.user,
        note() {},
        slow: () => finish,
        async *rows(_, { cursor, peer }) {
          yield tracked(`${cursor ?? ''}.`, peer.data.user);
          await never();
        },
        feed: (_, { cursor, signal, peer }) =>
          servers[name === 'old' ? 'old' : 'next']
            .topic('news')
            .read({ after: cursor, signal, snapshot: () => peer.data.user }),
        watch: (_, { peer }) => (peer.notify('event', { subscription: 1, result: 'first' }), 1),
        unwatch() {},
      },
    }),
  );
  const { link, next } = servers;
  const account = { token: 'token-1' };
  const peer = client(link.url, {
    resume,
    reconnect,
    ...(hook === 'login'
      ? { credentials: () => account.token }
      : { headers: () => ({ authorization: account.token }) }),
    ...options,
  });
  const [opens, retries] = [events(peer, 'open'), events(peer, 'reconnecting')];
  await opens.next();

  /** Cuts the link. Every later attempt to connect brings `token`. */
  async function goOffline(token: string) {
    account.token = token;
    link.down();
    await retries.next();
  }
  function comeBack() {
    if (node === 'another') link.port = next.port;
    link.up = true;
    return opens.next();
  }
  /** The methods that have run as Bob, of all that the client has sent so far. */
  async function ranAsBob() {
    expect(await peer.request('whoami')).toBe(BOB);
    return ran.all.flatMap(([method, user]) => (user === BOB ? [method] : [])).slice(0, -1);
  }
  return { ...servers, peer, opens, account, ran, finish, goOffline, comeBack, ranAsBob };
}

describe.each(setups)('with $hook and resume $resume, back at $node node', (setup) => {
  test('what was queued as one user does not go out as the next', async () => {
    const { peer, goOffline, comeBack, ranAsBob } = await signedIn(setup);
    await goOffline('token-3');
    peer.notify('note');
    const queued = [
      outcome(peer.request('whoami')),
      outcome(peer.batch().request('whoami').notify('note').send()),
    ];
    const loop = outcome(peer.stream('rows', [], { cursor: undefined }).next());
    expect(await comeBack()).toEqual({ resumed: false });
    expect(await ranAsBob()).toEqual([]);
    for (const call of queued) expectNotSent(await call);
    expect(await loop).toBeInstanceOf(ConnectionClosedError);
  });

  test("one user's streams and subscriptions do not go on as the next", async () => {
    const { peer, goOffline, comeBack, ranAsBob } = await signedIn(setup);
    const loops = [
      peer.stream('rows'),
      peer.stream('feed'),
      peer.subscribe('watch', [], { unsubscribe: 'unwatch' }),
    ];
    for (const loop of loops) await loop.next();
    const endings = loops.map((loop) => outcome(loop.next()));
    await goOffline('token-3');
    await comeBack();
    expect(await ranAsBob()).toEqual([]);
    for (const ending of endings) expect(await ending).toBeInstanceOf(ConnectionClosedError);
  });

  test('a new token for the same user changes nothing', async () => {
    const { peer, goOffline, comeBack, ran } = await signedIn(setup);
    const rows = peer.stream('rows');
    await rows.next();
    await goOffline('token-2');
    peer.notify('note');
    const queued = peer.request('whoami');
    const resumed = setup.resume && setup.node === 'the same';
    expect(await comeBack()).toEqual({ resumed });
    expect(await queued).toBe(ANN);
    expect(ran.all).toContainEqual(['note', ANN]);
    if (!resumed) expect((await rows.next()).value).toBe(ANN);
    await rows.return!();
  });
});

describe('at a change of user', () => {
  const setup: Setup = { hook: 'login', resume: true, node: 'another' };

  test('a call in flight rejects as one that may have run', async () => {
    const { peer, ran, goOffline, comeBack, ranAsBob } = await signedIn(setup);
    const call = failure(peer.request('slow'));
    await ran.next();
    await goOffline('token-3');
    await comeBack();
    expect(await call).toMatchObject({ name: 'ConnectionClosedError', sent: true });
    expect(await ranAsBob()).toEqual([]);
  });

  test('a call that a closing server refused is not sent to the next', async () => {
    const { peer, ran, account, retire, finish, opens, ranAsBob } = await signedIn(setup);
    const slow = peer.request('slow');
    await ran.next();
    account.token = 'token-3';
    const closed = retire({ timeout: Infinity });
    const frames = events(peer, 'frame');
    const held = outcome(peer.request('whoami'));
    while (!(await frames.next()).text.includes('-32000'));
    peer.notify('note');
    finish.open();
    await Promise.all([slow, closed, opens.next()]);
    expect(await ranAsBob()).toEqual([]);
    expectNotSent(await held);
  });

  test('what an interceptor passes on afterwards is refused', async () => {
    const passOn = gate();
    const late: Interceptor = (call, next) => (call.params ? passOn.then(next) : next());
    const { peer, goOffline, comeBack, ranAsBob } = await signedIn(setup, { interceptors: [late] });
    peer.on('error', () => {});
    peer.notify('note', ['late']);
    const calls = [
      outcome(peer.request('whoami', ['late'])),
      outcome(peer.batch().request('whoami', ['late']).notify('note', ['late']).send()),
    ];
    const loops = [
      outcome(peer.stream('rows', ['late']).next()),
      outcome(peer.subscribe('watch', ['late'], { unsubscribe: 'unwatch' }).next()),
    ];
    await goOffline('token-3');
    await comeBack();
    passOn.open();
    const [outcomes, endings] = [await Promise.all(calls), await Promise.all(loops)];
    expect(await ranAsBob()).toEqual([]);
    outcomes.forEach(expectNotSent);
    for (const ending of endings) expect(ending).toBeInstanceOf(ConnectionClosedError);
  });

  test('an interceptor that retries cannot repeat a call as the next user', async () => {
    const isBack = gate();
    const retry: Interceptor = (_, next) => next().catch(() => isBack.then(next));
    const { peer, ran, finish, goOffline, comeBack, ranAsBob } = await signedIn(setup, {
      interceptors: [retry],
    });
    const inFlight = outcome(peer.request('slow'));
    await ran.next();
    await goOffline('token-3');
    const queued = outcome(peer.request('whoami'));
    await comeBack();
    finish.open();
    isBack.open();
    const outcomes = await Promise.all([inFlight, queued]);
    expect(await ranAsBob()).toEqual([]);
    outcomes.forEach(expectNotSent);
  });

  test('onOpen runs afresh, and its calls and later ones go out as the new user', async () => {
    const seen: unknown[] = [];
    const { peer, goOffline, comeBack } = await signedIn(setup, {
      onOpen: async (own) => void seen.push(await own.request('whoami')),
      interceptors: [async (_, next) => (await null, next())],
    });
    const fromListener = new Promise((resolve) =>
      peer.once('open', () => resolve(peer.request('whoami'))),
    );
    await goOffline('token-3');
    await comeBack();
    expect([seen, await fromListener]).toEqual([[ANN, BOB], BOB]);
  });

  test("a call that answers the next user's greeting goes out as that user", async () => {
    const answers = new Inbox();
    const { peer, next, goOffline, comeBack, ranAsBob } = await signedIn(setup);
    // It is sent as the login is taken, and so comes ahead of the answer to `rpc.resume`.
    next.on('connection', (remote) => remote.notify('greet'));
    peer.register('greet', () => outcome(peer.request('whoami')).then(answers.push));
    await goOffline('token-3');
    peer.notify('note');
    await comeBack();
    expect(await answers.next()).toBe(BOB);
    expect(await ranAsBob()).toEqual(['whoami']);
  });

  test("going back to the first user drops the second one's queue", async () => {
    const { peer, account, link, opens, goOffline, comeBack } = await signedIn(setup);
    await goOffline('token-3');
    await comeBack();
    account.token = 'token-1';
    link.down();
    await events(peer, 'reconnecting').next();
    const queued = outcome(peer.request('whoami'));
    link.up = true;
    await opens.next();
    expectNotSent(await queued);
    expect(await peer.request('whoami')).toBe(ANN);
  });

  test('an identity that is an object is compared by value, on any node', async () => {
    // The two tokens of one user give the same members in a different order.
    const identity = ({ user, token }: any) =>
      token === 'token-1' ? { team: 7n, who: [user] } : { who: [user], team: 7n };
    for (const token of ['token-2', 'token-3']) {
      const { peer, goOffline, comeBack } = await signedIn(setup, {}, identity);
      await goOffline(token);
      const queued = outcome(peer.request('whoami'));
      await comeBack();
      if (USERS[token] === ANN) expect(await queued).toBe(ANN);
      else expectNotSent(await queued);
    }
  });

  test.each(['login', 'authenticate'] as const)(
    'no frame gives the identity away, with %s',
    async (hook) => {
      const { link, goOffline, comeBack } = await signedIn({ ...setup, hook });
      await goOffline('token-3');
      await comeBack();
      const sent = link.wires.all.map(({ seen }) => seen.down).join();
      expect(sent).toContain('"result"');
      for (const user of [ANN!, BOB!]) {
        for (const encoding of ['latin1', 'base64url', 'hex'] as const) {
          expect(sent).not.toContain(Buffer.from(user).toString(encoding).slice(0, 12));
        }
      }
    },
  );
});

describe('an identity of undefined', () => {
  test.each([
    ['login', { login: () => ({}) }, { credentials: 'guest' }],
    ['authenticate', { authenticate: () => ({}) }, {}],
  ])('warns once, and guests still resume, with %s', async (_, hook, credentials) => {
    const warn = vi.spyOn(console, 'warn').mockImplementation(() => {});
    const { started, link, peer, opens } = await session(
      { ...hook, resume: { identity: (data: any) => data.id }, methods: { ping: () => 'pong' } },
      credentials,
    );
    const errors = events(started, 'error');
    await client(started.url, credentials).ready();
    link.wire.cut();
    const call = peer.request('ping');
    expect([await opens.next(), await call]).toEqual([{ resumed: true }, 'pong']);
    expect(warn.mock.calls).toEqual([[expect.stringContaining('identity')]]);
    expect(errors.all).toEqual([]);
  });
});

/** All instances look alike from outside. */
class Opaque {
  readonly #name: string;
  constructor(name: string) {
    this.#name = name;
  }
  get name() {
    return this.#name;
  }
}

class WithToJson extends Opaque {
  toJSON() {
    return this.name;
  }
}

class WithField {
  constructor(readonly name: string) {}
}

/** A server whose logins are names, and a client of it that has logged in as Ann. */
async function comparedBy(identity: (name: string) => unknown) {
  const started = await server({
    login: (name: string) => name,
    resume: { identity },
    methods: { whoami: (_, { peer }) => peer.data },
  });
  const errors = events<Error>(started, 'error');
  async function logIn(name: string, query = '') {
    const end = await bare(started.url + query);
    end.send(request(0, 'rpc.login', [name]));
    await end.next();
    return end;
  }
  const first = await logIn('ann');
  first.send(request(1, 'rpc.resume', []));
  const { token } = (await first.next()).result;
  return {
    first,
    errors,
    async resumesAs(name: string) {
      const end = await logIn(name, '?rpc.resume');
      end.send(request(1, 'rpc.resume', [token, 0]));
      return (await end.next()).result.token === token;
    },
    /** Gives `'renewed'`, or the code that the connection was closed with. */
    renewAs(name: string) {
      first.send(request(2, 'rpc.login', [name]));
      const answer = first.next().then(({ error }) => error ?? 'renewed');
      return Promise.race([answer, first.closed.then(({ code }) => code)]);
    },
  };
}

describe.each<[string, (name: string) => unknown]>([
  ['has only private fields', (name) => new Opaque(name)],
  ['holds such an object', (name) => ({ team: 1, user: new Opaque(name) })],
  ['holds a list of them', (name) => [new Opaque(name)]],
])('an identity that %s', (_, identity) => {
  test('is an error event, though the first connection works', async () => {
    const { first, errors } = await comparedBy(identity);
    first.send(request(2, 'whoami'));
    expect((await first.next()).result).toBe('ann');
    expect(errors.all[0]?.message ?? 'no error').toContain('identity');
  });

  test('lets nobody resume', async () => {
    const { resumesAs } = await comparedBy(identity);
    expect([await resumesAs('bob'), await resumesAs('ann')]).toEqual([false, false]);
  });

  test('lets nobody renew', async () => {
    for (const name of ['bob', 'ann']) {
      expect(await (await comparedBy(identity)).renewAs(name)).toBe(4401);
    }
  });
});

test.each<[string, (name: string) => unknown]>([
  ['a field of its own', (name) => new WithField(name)],
  ['a toJSON', (name) => new WithToJson(name)],
])('an instance with %s tells users apart', async (_, identity) => {
  const { resumesAs, renewAs, errors } = await comparedBy(identity);
  expect(await renewAs('ann')).toBe('renewed');
  expect([await resumesAs('bob'), await resumesAs('ann')]).toEqual([false, true]);
  expect(await (await comparedBy(identity)).renewAs('bob')).toBe(4401);
  expect(errors.all).toEqual([]);
});
