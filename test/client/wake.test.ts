import { beforeEach, expect, test, vi } from 'vitest';
import type { ConnectOptions } from 'wirepeer';
import { pass, simulated } from '../support/fake-socket.js';
import { error, notification } from '../support/peers.js';

const window = new EventTarget();
const document = Object.assign(new EventTarget(), { visibilityState: 'visible' });
const goOnline = () => window.dispatchEvent(new Event('online'));
const show = () => document.dispatchEvent(new Event('visibilitychange'));

beforeEach(() => {
  vi.stubGlobal('addEventListener', window.addEventListener.bind(window));
  vi.stubGlobal('removeEventListener', window.removeEventListener.bind(window));
  vi.stubGlobal('document', document);
});

function opened(options?: ConnectOptions) {
  const { peer, sockets } = simulated(options);
  sockets[0]!.open();
  return { peer, sockets, socket: sockets[0]! };
}

test('a link that answers the ping is kept, and one that does not is replaced', async () => {
  const { peer, sockets, socket } = opened();
  goOnline();
  await pass(2000);
  socket.receive(error(socket.sent[0].id, 1));
  await pass(5000);
  expect([peer.state, sockets.length]).toEqual(['open', 1]);
  goOnline();
  await pass(2510);
  expect(sockets).toHaveLength(2);
});

test('without a heartbeat there is no ping, and no cut', async () => {
  const { peer, socket } = opened({ heartbeat: false });
  goOnline();
  await pass(5000);
  expect([peer.state, socket.sent]).toEqual(['open', []]);
});

test('an attempt that is started again does not count as failed', async () => {
  const { peer, sockets } = simulated({ reconnect: false });
  goOnline();
  await pass(1);
  sockets[1]!.open();
  expect(peer.state).toBe('open');
});

test('a tab that is shown pings only after a long silence', async () => {
  const { socket } = opened();
  for (let second = 0; second < 30; second++) {
    socket.receive(notification('news'));
    await pass(1000);
  }
  show();
  expect(socket.methods).toEqual([]);
  // It sleeps with a frame that the heartbeat has yet to see, and that ticks first on waking.
  socket.receive(notification('news'));
  vi.setSystemTime(Date.now() + 3_600_000);
  await pass(2500);
  show();
  expect(socket.methods).toEqual(['rpc.ping']);
});
