import { expect, test } from 'vitest';
import { mayBeRebound } from '../../src/server/origins.js';

test.each([
  ['a page on port 80', 'http://other.test', 'other.test', 80, true],
  ['a page that spells port 80 out', 'http://other.test', 'other.test:80', 80, true],
  ['a TLS proxy before a server on port 80', 'https://app.test', 'app.test', 80, false],
  ['a TCP proxy before a TLS server', 'https://app.test', 'app.test', 443, false],
  ['a connection from another machine', 'http://app.test:81', 'app.test:81', undefined, false],
])('mayBeRebound, for %s', (_, origin, host, loopbackPort, expected) => {
  expect(mayBeRebound(origin, host, loopbackPort)).toBe(expected);
});
