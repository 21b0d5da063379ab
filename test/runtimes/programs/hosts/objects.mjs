/* global WebSocketPair */

// One Durable Object for each path, all in one isolate.

import { method } from 'wirepeer';
import { createServer } from 'wirepeer/web';

const lateSchema = {
  '~standard': {
    async validate(value) {
      for (let hops = 0; hops < 50; hops++) await undefined;
      return { value };
    },
  },
};

let aborted;

export class App {
  #server;

  constructor(state) {
    const started = [];
    const methods = {
      echo: (params) => params,
      abort(_, { peer }) {
        aborted = new WeakRef(peer);
        for (let n = 0; n < 5; n++) peer.notify('news');
        state.abort();
      },
      isAbortedKept() {
        // There is no `gc()` here, but this much garbage brings on a full collection.
        for (let n = 0; n < 100; n++) new ArrayBuffer(10_000_000);
        return aborted.deref() !== undefined;
      },
      late: method({ params: lateSchema }, () => void started.push('late')),
      prompt: () => void started.push('prompt'),
      started: () => started,
      /** Yields until a timer has had its turn. */
      async *untilTimer() {
        let hasFired = false;
        setTimeout(() => (hasFired = true));
        while (!hasFired) yield 0;
      },
    };
    this.#server = createServer({ methods });
  }

  async fetch(request) {
    return (await this.#server).fetch(request, () => {
      const [client, socket] = Object.values(new WebSocketPair());
      return { socket, response: new Response(null, { status: 101, webSocket: client }) };
    });
  }
}

export default {
  fetch: (request, { APP }) =>
    APP.get(APP.idFromName(new URL(request.url).pathname)).fetch(request),
};
