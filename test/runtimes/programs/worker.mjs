/* global WebSocketPair */

import { Peer } from 'wirepeer';
import { methods } from './methods.mjs';

export default {
  fetch() {
    const [client, server] = Object.values(new WebSocketPair());
    server.accept();
    new Peer(server, { methods });
    return new Response(null, { status: 101, webSocket: client });
  },
};
