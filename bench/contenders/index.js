// Each library, set up as its docs say, has a folder with two modules of one shape:
//
//   server.js  serve({ methods, streams }, options) → { port, broadcast(params), notify?(params) }
//   client.js  connect(url, news, options)          → { call, close, notify?, stream?, listen? }
//
// `methods` are async functions of params, and `streams` async generators. The server's `broadcast`
// reaches the `news` of every client, and `notify` that of the newest, where a library tells the two
// apart. A client that must subscribe to get news does so in `listen()`. `call` and `notify` take
// (name, params), and `stream(name, params, onItem)` resolves when the stream has ended.
//
// A rival that has 'login' refuses a client without `options.token`, if that is set. Its client.js
// also exports `logInAndCall(url, token, name, params) → { result, close }`, which connects and makes
// one call as early as the library allows.
//
// client.js also runs in a browser, so it must import nothing from Node.

const everything = ['notifications', 'streams', 'login'];
const rival = (folder, ...has) => ({ folder, has, role: 'rival' });

/** wirepeer with other options, at both ends. It runs only in a load that names it. */
const variant = (options) => ({ folder: 'wirepeer', has: everything, role: 'variant', options });

export const contenders = {
  wirepeer: { folder: 'wirepeer', has: everything, role: 'subject' },
  'wirepeer, resume': variant({ client: { resume: true } }),
  'wirepeer, unpacked': variant({ client: { pack: false }, server: { pack: false } }),
  'wirepeer, richValues': variant({
    client: { values: 'richValues' },
    server: { values: 'richValues' },
  }),
  'wirepeer, room': variant({ server: { fanOut: 'room' } }),
  'wirepeer, topic': variant({ client: { readsFeed: true }, server: { fanOut: 'topic' } }),
  'wirepeer, topic in Redis': variant({
    client: { readsFeed: true },
    server: { fanOut: 'topic', redis: true },
  }),
  ...(process.env.BASELINE && { baseline: rival('baseline', ...everything) }),
  'rpc-websockets': rival('rpc-websockets', 'notifications', 'login'),
  birpc: rival('birpc', 'notifications'),
  'json-rpc-2.0': rival('json-rpc-2.0', 'notifications'),
  'socket.io': rival('socket.io', 'notifications', 'login'),
  'vscode-ws-jsonrpc': rival('vscode-ws-jsonrpc', 'notifications'),
  capnweb: rival('capnweb', 'notifications', 'streams'),
  tRPC: rival('trpc', 'streams', 'login'),
  oRPC: rival('orpc', 'streams'),
  'bare ws': { folder: 'bare-ws', has: ['notifications', 'login'], role: 'yardstick' },
};

/** Where the module of a contender's `end` is: its 'client' or its 'server'. */
export const moduleOf = (name, end) =>
  new URL(`${contenders[name].folder}/${end}.js`, import.meta.url);
