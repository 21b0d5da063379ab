import { expect, test } from 'vitest';
import { BatchBuilder, Peer, socketPair } from 'wirepeer';
import { closing } from '../support/cleanup.js';

test("a batch goes through a subclass's send, as a BatchBuilder that can be added to", async () => {
  class Auditing extends Peer {
    override send(builder, options) {
      expect([builder instanceof BatchBuilder, options]).toEqual([true, { timeout: 500 }]);
      return super.send(
        builder.addRequest('echo', (entry) => entry.params(['audit'])),
        options,
      );
    }
  }
  const [left, right] = socketPair();
  closing(new Peer(left, { methods: { echo: ([text]) => text } }));
  const batch = closing(new Auditing(right)).batch().request('echo', ['a']);
  expect(await batch.send({ timeout: 500 })).toMatchObject([{ value: 'a' }, { value: 'audit' }]);
});
