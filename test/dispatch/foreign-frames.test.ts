import { expect, test } from 'vitest';
import { events, scripted } from '../support/peers.js';

test.each(['{"message":"Forbidden"}', '"Forbidden"', 'Forbidden\x1b[2J'])(
  'the protocolError for %j quotes it, and the reply does not',
  async (text) => {
    const { peer, send, frames } = scripted();
    const errors = events(peer, 'protocolError');
    send(text);
    expect((await errors.next()).message).toContain(JSON.stringify(text));
    expect(await frames.next()).not.toContain('Forbidden');
  },
);
