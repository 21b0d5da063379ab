import { expectTypeOf, test } from 'vitest';
import {
  type AnyServer,
  applyPresence,
  connect,
  type ConnectOptions,
  type Context,
  type Handlers,
  method,
  type Peer,
  type PresenceMember,
  richValues,
  socketPair,
  Upload,
} from 'wirepeer';
import { connect as connectLite } from 'wirepeer/lite';
import { serve, type ServeOptions, type Server } from 'wirepeer/server';
import { createServer, type WebServer } from 'wirepeer/web';
import { z } from 'zod';

interface Account {
  user: string;
  role: 'admin' | 'guest';
}
interface PageApi {
  approve(params: { at: Date }): boolean;
  dialogs: { close(): void };
}
type Status = { typing: boolean };
declare class Money {
  cents: bigint;
  format(): string;
}
declare const url: string;
declare function verify(token: string): Promise<(Account & { exp: number }) | null>;
declare function mustBeIn(team: string, account: Account): void;

const port = 0;
const open = method.for<PageApi, Account>();
const member = open.with(z.object({ team: z.string() }), ({ params, peer }) =>
  mustBeIn(params.team, peer.data),
);
const methods = {
  now: () => new Date(),
  id: method({}, (_, { peer }) => peer.id),
  odd: () => ({}) as { bytes: Buffer; seen: Map<string, Set<Date>>; price: Money; link?: URL },
  chat: {
    ask: member({}, (_, { server, peer }) =>
      server.user(peer.data.user).request('approve', { at: new Date() }),
    ),
    here: member({}, ({ team }, context) =>
      context.server.presence<Status>(team).join(context, { typing: false }),
    ),
    typing: member({ params: z.object({ typing: z.boolean() }) }, ({ team, typing }, context) =>
      context.server.presence<Status>(team).update(context.peer, { typing }),
    ),
    attach: member({ params: z.object({ file: z.instanceof(Upload) }) }, ({ file }) => file.name),
    async *ticks() {
      yield new Date();
    },
  },
};

const rich = await serve({
  port,
  methods,
  login: (token) => verify(token),
  userId: (account) => account.user,
  expiresAt: (account) => account.exp,
  values: richValues,
});
const plain = await createServer({ methods, userId: ({ user }) => user, login: verify });
type App = typeof rich;
type JsonApp = typeof plain;

test("a server infers the page's contract and peer.data", () => {
  for (const server of [rich, plain] as const) {
    expectTypeOf([...server.peers][0]!.data).toEqualTypeOf<Account & { exp: number }>();
    server.broadcast('dialogs.close');
  }
  // @ts-expect-error no such method
  rich.broadcast('open');
  // @ts-expect-error no such method
  plain.broadcast('open');
});

test('peer.data may come from login, authenticate or data', async () => {
  await serve({ port, methods, authenticate: ({ url }) => verify(url!), userId: (a) => a.user });
  await serve({ port, methods, login: (user) => ({ user, role: 'guest' }) });
  await serve({ port, methods, login: (): Account => ({ user: 'a', role: 'guest' }) });
  await serve({ port, methods, data: { user: 'a', role: 'guest' } });
  await serve({ port, methods: { a: method.for<PageApi, Account | undefined>()({}, () => 1) } });
  await serve({
    port,
    methods,
    authenticate: (request) => ({ address: request.socket.remoteAddress }),
    login: (token) => verify(token),
    userId: (account) => account.user,
  });
});

test('a login that is missing or wrong does not compile', async () => {
  // @ts-expect-error missing
  await serve({ port, methods });
  // @ts-expect-error missing
  await serve({ port, methods: { a: (_: unknown, { id }: Context<PageApi, Account>) => id } });
  // @ts-expect-error no role
  await serve({ port, methods, login: (token) => ({ user: String(token) }) });
  // @ts-expect-error no account
  await createServer({ methods, authenticate: () => true });
  // @ts-expect-error the result of login is the one that counts
  await serve({ port, methods, authenticate: () => verify(''), login: () => 'ann' });
  // @ts-expect-error neither gives an account
  await serve({ port, methods, authenticate: (request) => request.url, login: (token) => !token });
  const billing = method.for<PageApi, { plan: string }>()({}, () => 1);
  // @ts-expect-error it suits only some of the methods
  await serve({ port, methods: { ...methods, billing }, login: verify });
  const both = async (token: string) => ({ ...(await verify(token))!, plan: '' });
  await serve({ port, methods: { ...methods, billing }, login: (token) => both(token) });
  await serve({ port, methods: { ...methods, billing }, authenticate: ({ url }) => both(url!) });
  // @ts-expect-error no such member
  await serve({ port, methods, login: verify, userId: (account) => account.name });
  // @ts-expect-error no such option
  await serve({ port, methods, login: verify, userID: () => 'a' });
});

test('without a login, createServer takes only the sockets given to accept', async () => {
  const server = await createServer({ methods, userId: (account) => account.user });
  server.accept(socketPair()[0], { user: 'a', role: 'guest' });
  expectTypeOf(server).toExtend<AnyServer<PageApi, Account>>();
  // @ts-expect-error no login
  await server.fetch(new Request(url));
  // @ts-expect-error no login
  server.hooks satisfies WebServer['hooks'];
  // @ts-expect-error no login
  connect<typeof server>(url);
  const annotated: WebServer<PageApi, Account> = await createServer({ methods });
  await annotated.fetch(new Request(url));
});

test('a handler may use the variable that holds its own end', async () => {
  const peer = connect<PageApi>(url, { methods: { a: (at) => peer.request('approve', { at }) } });
  const page = connect(url, { methods: { a: (params) => page.notify('b', params) } });
  const typed = await serve<PageApi>({ port, methods: { a: (id) => typed.room(id).members() } });
  const web = await createServer({ methods: { a: (id) => web.room(id).members() } });
  const own = { size: open({}, (_, { peer }) => peer.id), count: (): number => app.peers.size };
  const app = await serve({ port, methods: own, login: verify });
});

test('without values, each value is typed as JSON leaves it', () => {
  const peer = connect<JsonApp>(url, {
    methods: { approve: ({ at }) => expectTypeOf(at).toBeString() },
  });
  expectTypeOf(peer.remote.now()).toEqualTypeOf<Promise<string>>();
  expectTypeOf(peer.stream('chat.ticks')).toEqualTypeOf<AsyncIterableIterator<string>>();
  expectTypeOf(connect<JsonApp>(url).request('now')).toEqualTypeOf<Promise<string>>();
  expectTypeOf(connectLite<JsonApp>(url).request('now')).toEqualTypeOf<Promise<string>>();
  // @ts-expect-error wrong result
  connect<JsonApp>(url, { methods: { approve: () => 'yes' } });
  // @ts-expect-error no such method
  connect<JsonApp>(url, { methods: { aprove: () => true } });
});

test('with values, each is typed as richValues leaves it', async () => {
  const peer = connect<App, number>(url, {
    values: richValues,
    methods: { approve: ({ at }, { peer }) => at.getTime() > peer.data },
    onOpen: (peer) => expectTypeOf(peer.remote.now()).toEqualTypeOf<Promise<Date>>(),
  });
  peer.onNotification('approve', ({ at }) => expectTypeOf(at).toEqualTypeOf<Date>());
  expectTypeOf(peer.stream('chat.ticks')).toEqualTypeOf<AsyncIterableIterator<Date>>();
  expectTypeOf(await peer.remote.odd()).toEqualTypeOf<{
    bytes: Uint8Array;
    seen: Map<string, Set<Date>>;
    price: { cents: bigint };
    link?: string;
  }>();
  // @ts-expect-error no such method
  peer.request('then');
});

test('a server with values needs them on the client', () => {
  // @ts-expect-error no options
  connect<App>(url);
  // @ts-expect-error no values
  connect<App>(url, { resume: true });
  // @ts-expect-error no values
  connectLite<App>(url);
  connectLite<App>(url, { values: richValues });
});

test('users, presence and uploads are typed through App', async () => {
  const peer = connect<App>(url, { values: richValues });
  expectTypeOf(peer.remote.chat.ask({ team: 'a' })).toEqualTypeOf<Promise<boolean>>();
  await peer.remote.chat.typing({ team: 'a', typing: true });
  await peer.remote.chat.attach({ team: 'a', file: new Upload(new Blob([])) });
  // @ts-expect-error not an Upload
  await peer.remote.chat.attach({ team: 'a', file: new Blob([]) });
  let members: PresenceMember<Status>[] = [];
  for await (const change of peer.stream('chat.here', { team: 'a' }))
    members = applyPresence(members, change);
  for await (const change of connect<JsonApp>(url).stream('chat.here', { team: 'a' }))
    members = applyPresence(members, change);
});

test('the page serves what any of the methods may call', async () => {
  const ring = method.for<{ ring(params: [number]): void }>()({}, () => 1);
  const server = await serve({ port, methods: { ...methods, ring }, login: verify });
  connect<typeof server>(server.url, { methods: { approve: () => true, ring: ([n]) => n + 1 } });
});

test('methods may be written in place, or to an interface', async () => {
  const inline = await serve({
    port,
    login: verify,
    methods: { who: (_: unknown, { peer }) => peer.data.user, one: method({}, () => 1) },
  });
  expectTypeOf(connect<typeof inline>(inline.url).remote.who()).toEqualTypeOf<Promise<string>>();
  const declared: Handlers<{ now(): Date }, PageApi, Account> = methods;
  const server = await serve({ port, methods: declared, login: verify });
  expectTypeOf(connect<typeof server>(server.url).remote.now()).toEqualTypeOf<Promise<string>>();
});

test('an App that has lost its methods is refused', async () => {
  const explicit = await serve<PageApi, Account>({ port, methods });
  // @ts-expect-error type arguments
  connect<typeof explicit>(explicit.url);
  const annotated: Server<PageApi, Account> = await serve({ port, methods });
  // @ts-expect-error an annotation
  connect<typeof annotated>(annotated.url, { values: richValues });
  const loose = await serve({} as ServeOptions);
  // @ts-expect-error options that name no methods
  connect<typeof loose>(loose.url);
  // @ts-expect-error any server
  connectLite<AnyServer>(url);
  // @ts-expect-error a URL of type any gets past the refusal, but gives no peer
  connect<AnyServer>(url as any).request('now');
});

test('context.server is typed by method.for, and a context written by hand needs none', () => {
  open.with(({ server }) => void server.broadcast('dialogs.close'))({}, (_, { server }) => {
    expectTypeOf(server).toEqualTypeOf<AnyServer<PageApi, Account>>();
    // @ts-expect-error no such method
    server.broadcast('open');
  });
  const context = {} as Omit<Context<PageApi, Account>, 'server' | 'locals'>;
  methods.chat.ask({ team: 'a' }, context);
  methods.chat.ask({ team: 'a' }, { ...context, server: { user() {} } });
});

test('a wrapper may be declared with the type of the function that it wraps', () => {
  const dial: typeof connect = (url, options) => connect(url, { ...options, resume: true });
  const dialLite: typeof connectLite = (url, options) => connectLite(url, options);
  const start: typeof serve = (options) => serve({ ...options, port });
  const create: typeof createServer = (options) => createServer(options);
  void [dial, dialLite, start, create];
});

test('code that is generic in its contract or its methods compiles', async () => {
  const dial = <Api>(options: ConnectOptions<Api>): Peer<Api> => connect<Api>(url, options);
  const plainly = <Api extends object>(): Peer<Api> => connect<Api>(url);
  const inferred = <Api>(options: ConnectOptions<Api>): Peer<Api> => connect(url, options);
  const start = <M extends object>(methods: M) => serve({ port, methods });
  const pass = <R, D, L>(options: ServeOptions<R, D, L>): Promise<Server<R, D, L>> =>
    serve(options);
  const spread = (options: ServeOptions<PageApi, Account>) => serve({ ...options, methods });
  const forward = (...args: Parameters<typeof connect>) => connect(...args);
  const again = (...args: Parameters<typeof serve>) => serve(...args);
  const web = async <M extends object>(methods: M) => (await createServer({ methods })).hooks;
  const wrapped: typeof connect = (url: any, options?: any) => connect(url, options);
  void [wrapped, web, dial, plainly, inferred, pass, spread, forward, again];
  expectTypeOf<ReturnType<typeof connect<PageApi>>>().toEqualTypeOf<Peer<PageApi>>();
  let server = await start({ a: () => 1 });
  await server.close();
  server = await serve({ port, methods: { b: () => '' }, values: richValues });
  await server.close();
});
