import { describe, expect, test } from 'vitest';
import type { ServeOptions } from 'wirepeer/server';
import { events, gate, Inbox } from '../support/peers.js';
import { late, mixesWith } from './builds.js';
import { linked } from './link.js';

/** The credentials, which the server takes as the peer's `data`. */
interface Token {
  user: string;
  serial: number;
  /** In ms. Without it, the login never expires. */
  life?: number;
}

describe.each(mixesWith(late))('the %s client and the %s server', (_, __, client, server) => {
  test('a refused login closes with 4401 and its reason', async () => {
    const logins: unknown[] = [];
    const started = await server.server({
      login(token) {
        logins.push(token);
        throw new server.RpcError(1, 'Unknown token');
      },
    });
    const closes = events(client.client(started.url, { credentials: 'é😀' }), 'close');
    expect(await closes.next()).toMatchObject({ code: 4401, reason: 'Unknown token' });
    expect(logins).toEqual(['é😀']);
  });

  describe.each([true, false])('with resume.identity: %s', (hasIdentity) => {
    /** The client logs in with the first token, and then each time with the second. */
    async function loggedIn(first: Token, second: Token, methods: ServeOptions['methods'] = {}) {
      const logins = new Inbox<Token>();
      const credentials = () => (logins.all.length === 0 ? first : second);
      const ends = await linked(client, { credentials }, server, {
        login: (token) => (logins.push(token as Token), token),
        expiresAt: ({ life }: Token) => life && Date.now() + life,
        resume: hasIdentity ? { identity: ({ user }: Token) => ({ user }) } : {},
        methods: { whoAmI: (_, { peer }) => peer.data, ...methods },
      });
      expect(await logins.next()).toEqual(first);
      return { ...ends, logins };
    }

    const ann = { user: 'ann', serial: 1 };
    const annAgain = { user: 'ann', serial: 2 };
    const bob = { user: 'bob', serial: 2 };

    test('a login is renewed on its connection, and identity keeps another user out', async () => {
      const expiring = { ...ann, life: 2000 };
      // Both at once, since each waits a second for its renewal.
      const [same, other] = [await loggedIn(expiring, annAgain), await loggedIn(expiring, bob)];
      const closes = events(other.peer, 'close');

      expect(await same.logins.next()).toEqual(annAgain);
      expect(await same.peer.request('whoAmI')).toEqual(annAgain);
      expect(same.link.wires.all).toHaveLength(1);
      // Resume works only if both ends leave the renewal out of their counts.
      same.link.wire.cut();
      const call = same.peer.request('whoAmI');
      expect(await same.opens.next()).toEqual({ resumed: true });
      expect(await call).toEqual(annAgain);

      expect(await other.logins.next()).toEqual(bob);
      if (hasIdentity) expect(await closes.next()).toMatchObject({ code: 4401 });
      else expect(await other.peer.request('whoAmI')).toEqual(bob);
      expect(other.link.wires.all).toHaveLength(1);
    });

    test('a session resumes through a cut, with a new login and nothing lost', async () => {
      const [atServer, atClient, finish] = [new Inbox(), new Inbox(), gate<string>()];
      const { peer, remote, link, opens, joins } = await loggedIn(ann, annAgain, {
        note: ([n]) => atServer.push(n),
        slow: () => (atServer.push('slow'), finish),
      });
      peer.register('note', ([n]: [number]) => atClient.push(n));
      expect(await peer.request('whoAmI')).toEqual(ann);
      const slow = peer.request('slow');
      await atServer.next();

      link.wire.freeze();
      for (const n of [1, 2, 3]) for (const end of [peer, remote]) end.notify('note', [n]);
      finish.open('done');
      link.wire.cut();

      expect(await opens.next()).toEqual({ resumed: true });
      expect(await slow).toBe('done');
      expect(await peer.request('whoAmI')).toEqual(annAgain);
      expect(atServer.all).toEqual(['slow', 1, 2, 3]);
      expect(atClient.all).toEqual([1, 2, 3]);
      expect(joins.all).toHaveLength(1);
    });

    test(`another user ${hasIdentity ? 'gets a fresh' : 'resumes the'} session`, async () => {
      const { peer, link, opens, joins } = await loggedIn(ann, bob);
      link.wire.cut();
      expect(await opens.next()).toEqual({ resumed: !hasIdentity });
      expect(await peer.request('whoAmI')).toEqual(bob);
      expect(joins.all).toHaveLength(hasIdentity ? 2 : 1);
    });
  });
});
