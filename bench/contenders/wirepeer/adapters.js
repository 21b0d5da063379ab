// Puts any build of wirepeer into the contenders' shape.

/** Options cross between processes as JSON, so `values` is given by the name of its export. */
export const withValues =
  (start, build) =>
  (...args) => {
    const options = args.pop();
    return start(
      ...args,
      options?.values ? { ...options, values: build[options.values] } : options,
    );
  };

export const adaptServe =
  (serve) =>
  async ({ methods, streams }, options) => {
    const server = await serve({ ...options, port: 0, methods: { ...methods, ...streams } });
    let newest;
    server.on('connection', (peer) => (newest = peer));
    return {
      port: server.port,
      broadcast: (params) => server.broadcast('news', params),
      notify: (params) => newest.notify('news', params),
    };
  };

export const adaptConnect = (connect) => async (url, news, options) => {
  const { readsFeed, ...peerOptions } = options ?? {};
  const peer = connect(url, { ...peerOptions, methods: { news } });
  await peer.ready();
  async function readFeed() {
    for await (const item of peer.stream('feed')) news(item);
  }
  return {
    // Handlers start in order, so the reply shows that the server has begun to read the topic.
    listen: readsFeed && (() => (readFeed(), peer.request('noted', {}))),
    call: (name, params) => peer.request(name, params),
    notify: (name, params) => peer.notify(name, params),
    async stream(name, params, onItem) {
      for await (const item of peer.stream(name, params)) onItem(item);
    },
    close: () => peer.close(),
  };
};
