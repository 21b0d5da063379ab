import { expect, test } from 'vitest';
import { Turns } from '../../src/util/turns.js';

const spin = (ms: number) => {
  for (const end = performance.now() + ms; performance.now() < end;);
};

test('the cheapest goes first, and equals go in order', async () => {
  const turns = new Turns();
  const order: string[] = [];
  const wait = (name: string, cost: number) =>
    new Promise((resolve) => turns.wait(() => resolve(order.push(name)), cost));
  await Promise.all([wait('a', 50), wait('b', 50), wait('light', 1)]);
  expect(order).toEqual(['light', 'a', 'b']);
});

test('cheap work that never ends does not starve the rest', async () => {
  const turns = new Turns();
  let isDone = false;
  let cheapTurns = 0;
  turns.wait(() => (isDone = true), Infinity);
  await new Promise<void>((resolve) => {
    const cheap = () => {
      if (isDone || ++cheapTurns > 20) return resolve();
      spin(11);
      turns.wait(cheap, 0);
    };
    turns.wait(cheap, 0);
  });
  expect(cheapTurns).toBeLessThan(5);
});
