import { describe, expect, test } from 'vitest';
import type { Peer } from 'wirepeer';
import { closing } from '../support/cleanup.js';
import { collect, events } from '../support/peers.js';
import { current, releases } from './builds.js';

const { Upload }: typeof import('wirepeer') = await current.importEntry('.');

describe.each(releases)('the $name release', (release) => {
  // The early release has no `richValues`.
  const choices = release.richValues ? [{}, { values: release.richValues }] : [{}];

  test.each(choices)('refuses an upload from either end, and goes on (%#)', async (options) => {
    const rich = { values: current.richValues };
    const theirs = { ...options, methods: { take: () => 'ran' } };
    const { connect }: typeof import('wirepeer') = await release.importEntry('.');
    const { serve }: typeof import('wirepeer/server') = await release.importEntry('./server');
    const [ourServer, theirServer] = [
      await current.server(rich),
      await serve({ port: 0, ...theirs }),
    ];
    closing(theirServer);
    const joins = events<Peer>(ourServer, 'connection');
    closing(connect(ourServer.url, theirs));

    for (const peer of [current.client(theirServer.url, rich), await joins.next()]) {
      const params = [new Upload(new Blob(['a']))];
      const refusal = 'The other end takes no uploads';
      await expect(peer.request('take', params)).rejects.toThrow(refusal);
      await expect(collect(peer.stream('take', params))).rejects.toThrow(refusal);
      expect(await peer.request('take')).toBe('ran');
    }
  });
});
