import { describe, expect, test } from 'vitest';
import { events, gate, Inbox } from '../support/peers.js';
import { current, early, late, upTo } from './builds.js';
import { type Deploy, deployment, deploys } from './link.js';

/** `ran` says what has run on which server. `slow` keeps its server open until `finish`. */
async function deploy(builds: Deploy) {
  const [ran, finish] = [new Inbox<string>(), gate<string>()];
  const ends = await deployment(builds, (name) => ({
    methods: {
      note: ([n]) => (ran.push(`${name} ${n}`), n),
      slow: () => (ran.push(`${name} slow`), finish),
    },
  }));
  return { ...ends, ran, finish };
}

describe.each(deploys)('the %s client, in a deploy from %s to %s', (_, __, ___, builds) => {
  test('refused calls, and those after them, run once and in order on the new server', async () => {
    const { peer, ran, finish, retire } = await deploy(builds);
    const slow = peer.request('slow');
    await ran.next();
    const retired = retire();
    const frames = events(peer, 'frame');
    const refused = peer.request('note', [1]);
    const batch = peer.batch().request('note', [2]).notify('note', ['in the batch']).send();
    while (!(await frames.next()).text.includes('"retry":true'));
    const held = peer.request('note', [3]);
    peer.notify('note', [4]);
    finish.open('done');

    expect(await Promise.all([slow, refused, held])).toEqual(['done', 1, 3]);
    expect(await batch).toEqual([{ status: 'fulfilled', value: 2 }]);
    await Promise.all([retired, peer.request('note', [5])]);
    const atNew = [1, 2, 3, 4, 5].map((n) => `new ${n}`);
    expect(ran.all).toEqual(['old slow', 'old in the batch', ...atNew]);
  });

  test('what the last ack leaves out is sent again, and nothing else', async () => {
    const { peer, ran, frames, retire } = await deploy(builds);
    peer.notify('note', [1]);
    await ran.next();
    // These are still on their way when the server closes.
    peer.notify('note', [2]);
    const call = peer.request('note', [3]);
    peer.notify('note', [4]);
    await retire();

    expect(await call).toBe(3);
    await peer.request('note', [5]);
    expect(ran.all).toEqual(['old 1', 'new 2', 'new 3', 'new 4', 'new 5']);
    expect(frames.down.join()).toContain('"method":"rpc.ack","params":[1,true]');
  });

  test.each([false, true])(
    'each message of a steady client runs once, with a slow call: %s',
    async (isBusy) => {
      const { peer, ran, finish, retire } = await deploy(builds);
      const work: unknown[] = isBusy ? [peer.request('slow')] : [];
      const calls = [await peer.request('note', ['call 0'])];
      peer.notify('note', ['notification 0']);
      for (let n = 1; n < 200; n++) {
        if (n === 100) work.push(retire());
        if (n === 150) finish.open('done');
        calls.push(peer.request('note', [`call ${n}`]));
        peer.notify('note', [`notification ${n}`]);
        // Bursts that are long enough to go as packs.
        if (n % 7 === 0) await new Promise(setImmediate);
      }
      await Promise.all(work);
      expect(await Promise.all(calls)).toEqual(upTo(200).map((n) => `call ${n}`));
      await peer.request('note', ['end']);

      // A notification may run on the old server ahead of a held call, so each kind has its own order.
      for (const kind of ['call', 'notification']) {
        const seen = ran.all
          .map((line) => line.slice('old '.length))
          .filter((line) => line.startsWith(kind));
        expect(seen).toEqual(upTo(200).map((n) => `${kind} ${n}`));
      }
      expect(ran.all).toEqual(expect.arrayContaining(['old call 0', 'new call 199']));
    },
  );
});

// Early 0.1.0 holds no calls, so only what was running, and what comes afterwards, is certain.
test.each([
  ...[early, late, current].map((client) => ({ client, from: early, to: current })),
  { client: early, from: late, to: current },
  { client: early, from: current, to: late },
  { client: current, from: current, to: early },
])(
  'the $client.name client finishes its call on $from.name, and goes on at $to.name',
  async (builds) => {
    const { peer, opens, ran, finish, retire } = await deploy(builds);
    const slow = peer.request('slow');
    await ran.next();
    const retired = retire();
    finish.open('done');
    expect(await slow).toBe('done');
    await retired;
    expect(await opens.next()).toEqual({ resumed: false });
    expect(await peer.request('note', [1])).toBe(1);
    expect(ran.all).toEqual(['old slow', 'new 1']);
  },
);
