import { expect, test, vi } from 'vitest';
import { Dispatcher } from 'wirepeer/protocol';
import { notification, request, result } from '../support/peers.js';

const text = JSON.stringify;
const methods = {
  add: async ([a, b]: number[]) => a! + b!,
  crash: () => Promise.reject(new Error('x')),
};

test('answers text or bytes, and nothing where no reply is due', async () => {
  const dispatcher = new Dispatcher({ methods });
  const call = text(request(1, 'add', [1, 2]));
  expect(await dispatcher.handle(call)).toBe(text(result(1, 3)));
  expect(await dispatcher.handle(Buffer.from(call))).toBe(text(result(1, 3)));
  expect(await dispatcher.handle(`${call}\n${call}`)).toBe(
    `${text(result(1, 3))}\n${text(result(1, 3))}`,
  );
  expect(await dispatcher.handle(text(notification('add', [1, 2])))).toBeUndefined();
  expect(await dispatcher.handle(text(result(1, 3)))).toBeUndefined();
  await expect(dispatcher.handle({} as any)).rejects.toThrow('text or bytes');
});

test('tells onError what it masks, and keeps to its limits', async () => {
  const onError = vi.fn();
  const dispatcher = new Dispatcher({ methods, onError, limits: { maxMessageBytes: 99 } });
  expect(await dispatcher.handle(text(request(1, 'crash')))).toContain('-32603');
  expect(onError).toHaveBeenCalledExactlyOnceWith(new Error('x'));
  expect(await dispatcher.handle('é'.repeat(50))).toContain('Request payload too large');
});
