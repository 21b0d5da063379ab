// Packs and rich values, whose frames go only to an end that has said it reads them.

import { describe, expect, test } from 'vitest';
import type { PeerOptions } from 'wirepeer';
import { collect, failure, Inbox } from '../support/peers.js';
import { type Build, early, late, mixes, mixesWith, RICH, upTo } from './builds.js';
import { linked } from './link.js';

const isPack = (frame: string | Buffer) => frame[0] === '\x1e';

/** Connects two ends that serve the same methods. The caller is the client if `way` is up. */
async function connected(client: Build, server: Build, way: 'up' | 'down', rich: Build[] = []) {
  const notes = new Inbox();
  const optionsOf = (build: Build): PeerOptions => ({
    ...(rich.includes(build) && { values: build.richValues }),
    methods: {
      echo: (params) => params,
      note: (params) => notes.push(params),
      refuse: (params) => Promise.reject(new build.RpcError(4001, 'No', params)),
      async *items(params) {
        yield* params;
      },
    },
  });
  const ends = await linked(client, optionsOf(client), server, optionsOf(server));
  return { ...ends, notes, caller: way === 'up' ? ends.peer : ends.remote };
}

describe.each(['up', 'down'] as const)('calls that go %s', (way) => {
  describe.each(mixes)('between the %s client and the %s server', (_, __, client, server) => {
    const hasPacks = client !== early && server !== early;

    test(`bursts ${hasPacks ? 'go' : 'do not go'} as packs, before and after a cut`, async () => {
      const { caller, notes, frames, link, opens } = await connected(client, server, way);
      const sent: unknown[] = [];
      async function burst() {
        const values = upTo(100).map((n) => [sent.length + n, 'é😀\x1e']);
        sent.push(...values);
        const replies = values.map((value, n) => {
          if (n % 10) return (caller.notify('note', value), caller.request('echo', value));
          const batch = caller.batch().notify('note', value).request('echo', value);
          return batch.send().then(([reply]: any) => reply.value);
        });
        expect(await Promise.all(replies)).toEqual(values);
      }
      async function expectPacks() {
        // The ends of each socket agree on packs during its first burst.
        await burst();
        frames.up.length = frames.down.length = 0;
        await burst();
        expect([frames.up.some(isPack), frames.down.some(isPack)]).toEqual([hasPacks, hasPacks]);
      }

      await expectPacks();
      link.wire.allowance[way] = 3000;
      await burst();
      expect(await opens.next()).toEqual({ resumed: true });
      await expectPacks();
      expect(notes.all).toEqual(sent);
    });
  });

  describe.each(mixesWith(late))(
    'with rich values, between the %s client and the %s server',
    (_, __, client, server) => {
      const ends = () => connected(client, server, way, [client, server]);

      test('params, results, items, error data and batches arrive as they left', async () => {
        const { caller, notes } = await ends();
        expect(await caller.request('echo', RICH)).toStrictEqual(RICH);
        expect(await collect(caller.stream('items', [RICH, undefined]))).toStrictEqual([
          RICH,
          undefined,
        ]);
        expect((await failure(caller.request('refuse', RICH))).data).toStrictEqual(RICH);
        const batch = caller
          .batch()
          .notify('note', RICH)
          .request('echo', RICH)
          .request('refuse', RICH);
        const [answer, refusal]: any[] = await batch.send();
        expect([notes.all, answer.value, refusal.reason.data]).toStrictEqual([[RICH], RICH, RICH]);
      });

      test('bytes go raw, and are sent again after a cut', async () => {
        const { caller, frames, link, opens } = await ends();
        const bytes = Uint8Array.from(upTo(20_000), (n) => n % 256);
        await caller.request('echo', []);
        expect(await caller.request('echo', [bytes, RICH])).toStrictEqual([bytes, RICH]);
        for (const seen of [frames.up, frames.down]) {
          const binary = seen.filter(Buffer.isBuffer);
          expect(binary.map((frame) => frame.includes(bytes))).toEqual([true]);
        }

        link.wire.allowance[way] = bytes.length / 2;
        expect(await caller.request('echo', [bytes])).toStrictEqual([bytes]);
        expect(await opens.next()).toEqual({ resumed: true });
      });
    },
  );
});

describe.each(mixes)('the %s client and the %s server', (_, __, client, server) => {
  test.each([client, server].filter((build) => build !== early))(
    'rich values only at $name are natural forms to the other end',
    async (rich) => {
      const { peer, remote, frames } = await connected(client, server, 'up', [rich]);
      const caller = rich === client ? peer : remote;
      // The first call would let the ends agree on binary frames, if both had rich values.
      await caller.request('echo', []);
      expect(await caller.request('echo', RICH)).toEqual({
        date: '2026-01-02T03:04:05.678Z',
        big: '-1180591620717411303424',
        map: [['1', ['1970-01-01T00:00:00.000Z', 'é😀']]],
        odd: [null, null, null, null, 0],
        bytes: 'AB7/',
        buffer: '/wE=',
      });
      expect([...frames.up, ...frames.down].filter(Buffer.isBuffer)).toEqual([]);
    },
  );
});
