import { once } from 'node:events';
import {
  JSONRPCClient,
  JSONRPCErrorException,
  JSONRPCServer,
  JSONRPCServerAndClient,
} from 'json-rpc-2.0';
import { describe, expect, test } from 'vitest';
import { CancellationTokenSource, ResponseError } from 'vscode-jsonrpc';
import { createWebSocketConnection, toSocket } from 'vscode-ws-jsonrpc';
import { type Context, type Peer, RpcError } from 'wirepeer';
import { atEnd } from '../support/cleanup.js';
import { bareServer, client, failure, gate, Inbox } from '../support/peers.js';

async function linked() {
  const { url, connections } = await bareServer();
  const heard = new Inbox();
  const peer = client(url, {
    methods: {
      add: ({ a, b }) => a + b,
      refuse: () => Promise.reject(new RpcError(4001, 'No')),
      note: heard.push,
    },
  });
  return { peer, heard, socket: (await connections.next()).socket };
}

/** The same exchanges, with each end as the caller. */
async function expectBothWays(peer: Peer, heard: Inbox, theirs: { call: any; notify: any }) {
  for (const { call, notify } of [
    theirs,
    { call: peer.request.bind(peer), notify: peer.notify.bind(peer) },
  ]) {
    expect(await call('add', { a: 1, b: 2 })).toBe(3);
    await expect(call('refuse')).rejects.toMatchObject({ code: 4001, message: 'No' });
    await expect(call('nothing')).rejects.toMatchObject({ code: -32601 });
    notify('note', { n: 1 });
    expect(await heard.next()).toEqual({ n: 1 });
  }
}

test('json-rpc-2.0 as caller and callee', async () => {
  const { peer, heard, socket } = await linked();
  const theirs = new JSONRPCServerAndClient(
    new JSONRPCServer({ errorListener() {} }),
    new JSONRPCClient((message) => socket.send(JSON.stringify(message))),
  );
  socket.on('message', (data) => theirs.receiveAndSend(JSON.parse(`${data}`)));
  theirs.addMethod('add', ({ a, b }) => a + b);
  theirs.addMethod('refuse', () => Promise.reject(new JSONRPCErrorException('No', 4001)));
  theirs.addMethod('note', heard.push);
  await expectBothWays(peer, heard, {
    call: theirs.request.bind(theirs),
    notify: theirs.notify.bind(theirs),
  });
  const batch = await peer.batch().request('add', { a: 1, b: 1 }).request('refuse').send();
  expect(batch).toMatchObject([{ value: 2 }, { reason: { code: 4001 } }]);
});

describe('vscode-ws-jsonrpc', () => {
  async function connected() {
    const link = await linked();
    const theirs = createWebSocketConnection(toSocket(link.socket as any), console);
    atEnd(() => theirs.dispose());
    theirs.listen();
    return { ...link, theirs };
  }

  test('as caller and callee', async () => {
    const { peer, heard, theirs } = await connected();
    theirs.onRequest('add', ({ a, b }) => a + b);
    theirs.onRequest('refuse', () => new ResponseError(4001, 'No'));
    theirs.onNotification('note', heard.push);
    await expectBothWays(peer, heard, {
      call: theirs.sendRequest,
      notify: theirs.sendNotification,
    });
  });

  test('cancels our handler', async () => {
    const { peer, theirs } = await connected();
    const running = gate<Context>();
    peer.register('wait', (_, context) => (running.open(context), once(context.signal, 'abort')));
    const source = new CancellationTokenSource();
    const call = failure(theirs.sendRequest('wait', {}, source.token));
    const { id, signal } = await running;
    source.cancel();
    expect([id, (await call).code, signal.aborted]).toEqual([0, -32800, true]);
  });

  test('is cancelled by us', async () => {
    const { peer, theirs } = await connected();
    const [running, cancelled] = [gate(), gate<boolean>()];
    theirs.onRequest('wait', (_, token) => {
      token.onCancellationRequested(() => cancelled.open(true));
      running.open();
      return cancelled;
    });
    const controller = new AbortController();
    const call = failure(peer.request('wait', {}, { signal: controller.signal }));
    await running;
    controller.abort('enough');
    expect([await call, await cancelled]).toEqual(['enough', true]);
  });
});
