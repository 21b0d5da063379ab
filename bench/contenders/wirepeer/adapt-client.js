// Puts the client of any build of wirepeer into the contenders' shape.

/** Options cross between processes as JSON, so `values` is given by the name of its export. */
export const withValues = (build, options) =>
  options.values ? { ...options, values: build[options.values] } : options;

export const adaptConnect = (build) => async (url, news, options) => {
  const { readsFeed, ...peerOptions } = options ?? {};
  const peer = build.connect(url, { ...withValues(build, peerOptions), methods: { news } });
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

export const adaptLogInAndCall = (build) => async (url, token, name, params) => {
  const peer = build.connect(url, { credentials: token, resume: true });
  return { result: await peer.request(name, params), close: () => peer.close() };
};
