import { setTimeout as delay } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { client, events, gate, server } from '../support/peers.js';
import { reconnect } from '../support/session.js';

// On a busy machine the sender may not outrun the default 10,000 handlers. It always outruns 1,000.
test.each([
  { room: 'the default limits', limits: {}, closeAt: 25_000 },
  { room: 'room for 1,000 handlers', limits: { maxInFlightBytes: 50_000 }, closeAt: 2500 },
])(
  'a flood of notifications loses none to a shutdown, with $room',
  { timeout: 120_000 },
  async ({ limits, closeAt }) => {
    const underWay = gate();
    let [started, outOfPlace, last] = [0, 0, -1];
    function record(n: number) {
      started++;
      if (n !== last + 1) outOfPlace++;
      last = n;
      // By now the first handlers have finished twice, and the sender is far ahead.
      if (n === closeAt) underWay.open();
    }
    // Handlers that start together share a timer, since the leak check makes each timer costly.
    let timer: Promise<unknown> | undefined;
    const halfASecond = () => (timer ??= delay(500).then(() => (timer = undefined)));
    const old = await server({ limits, methods: { work: ([n]) => (record(n), halfASecond()) } });
    const next = await server({ methods: { work: ([n]) => record(n), ping() {} } });
    const errors = events(old, 'error');
    let { url } = old;
    const peer = client(() => url, { resume: true, reconnect });
    const opens = events(peer, 'open');
    const closed = underWay.then(() => ((url = next.url), old.close({ timeout: 10_000 })));

    let sent = 0;
    while (opens.all.length < 2) {
      for (let left = 1000; left > 0; left--) peer.notify('work', [sent++]);
      await peer.drain();
    }
    await closed;
    await peer.request('ping');
    expect({ lost: sent - started, outOfPlace }).toEqual({ lost: 0, outOfPlace: 0 });
    expect(errors.all).toEqual([]);
  },
);
