/* global WebSocketPair */

import { createServer } from 'wirepeer/web';
import { startApp } from './app.mjs';

export class App {
  #server = startApp(createServer);

  async fetch(request) {
    return (await this.#server).fetch(request, () => {
      const [client, socket] = Object.values(new WebSocketPair());
      return { socket, response: new Response(null, { status: 101, webSocket: client }) };
    });
  }
}

export default { fetch: (request, { APP }) => APP.get(APP.idFromName('main')).fetch(request) };
