export const methods = {
  greet: async (_, { peer }) => `Hello, ${await peer.request('name')}`,
  echo: (params) => params,
  async *count() {
    yield* [1, 2, 3];
  },
};
