// What the hooks do where there is no browser. test/frameworks/react.test.ts has the rest.

import { createElement } from 'react';
import { renderToString } from 'react-dom/server';
import { expect, test, vi } from 'vitest';
import type { Peer } from 'wirepeer';
import { createHooks } from 'wirepeer/react';
import { failure, pair } from '../support/peers.js';

const { Provider, usePeer, useStatus, useStream, useHandler, useRequests } = createHooks();

/** Gives what `use` returns, inside a provider that must not dial. */
function render<T>(use: () => T): T {
  const connect = vi.fn();
  let value!: T;
  const Child = () => ((value = use()), 'A child');
  expect(renderToString(createElement(Provider, { connect }, createElement(Child)))).toBe(
    'A child',
  );
  expect(connect).not.toHaveBeenCalled();
  return value;
}

test('a server renders the first state of each hook, with no dial and no warning', () => {
  const logged = vi.spyOn(console, 'error');
  const values = render(() => [
    usePeer().state,
    useStatus(),
    useStream('feed', [], { initial: 'first' }),
    useRequests('approve'),
    useHandler('toast', () => {}),
  ]);
  expect(values).toEqual([
    'connecting',
    { state: 'connecting' },
    { data: 'first', done: false, restart: expect.any(Function) },
    [],
    undefined,
  ]);
  expect(logged).not.toHaveBeenCalled();
});

test('a call on a server fails, and says where to make it', async () => {
  const peer = render(usePeer);
  expect((await failure(peer.remote.add!([1]))).message).toContain('in an effect');
  expect(() => peer.notify('add')).toThrow('in an effect');
});

test('what usePeer gives has every member of a Peer, and no other', () => {
  const membersOf = (object: object | null): PropertyKey[] =>
    object === Object.prototype
      ? []
      : [...Reflect.ownKeys(object!), ...membersOf(Object.getPrototypeOf(object))];
  const real: Peer = pair().caller;
  const expected = new Set(membersOf(Object.getPrototypeOf(real)));
  expected.delete('constructor');
  expect(new Set(membersOf(render(usePeer)))).toEqual(expected);
});

test('a hook outside its own provider, or a provider with no function, says so', () => {
  expect(() => render(createHooks().useStatus)).toThrow('inside the Provider');
  const provider = createElement(Provider, { connect: pair().caller as never });
  expect(() => renderToString(provider)).toThrow('connect must be a function');
});
