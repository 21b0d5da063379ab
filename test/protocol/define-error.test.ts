import { validateOpenRPCDocument } from '@open-rpc/schema-utils-js';
import { expect, test } from 'vitest';
import { defineError, method, RpcError } from 'wirepeer';
import { client, collect, events, failure, Inbox, pair, server } from '../support/peers.js';

const NotFound = defineError<{ id: string }>(404, 'Not found');
const remove = method({ errors: [NotFound] }, () => {
  throw new NotFound({ id: '7' });
});

test('instanceof goes by the code of an RpcError', async () => {
  const error = await failure(pair({ methods: { remove } }).caller.request('remove'));
  expect([error instanceof NotFound, error.message, error.data]).toEqual([
    true,
    'Not found',
    { id: '7' },
  ]);
  expect(new NotFound({ id: '7' })).toBeInstanceOf(RpcError);
  for (const other of [new RpcError(403, 'Not found'), { code: 404 }, null]) {
    expect(other instanceof NotFound).toBe(false);
  }
});

test('bad definitions are refused', () => {
  expect(() => defineError(1.5, 'No')).toThrow('must be an integer');
  expect(() => defineError(1, undefined as never)).toThrow('must be a string');
  for (const errors of [[NotFound, NotFound], [Error], [null], {}, null]) {
    expect(() => method({ errors } as never, () => {})).toThrow('errors must list');
  }
});

test('groups and defined errors are in a valid OpenRPC document', async () => {
  const methods = { tasks: { remove, async *watch() {} } };
  const { url } = await server({ discover: { title: 'Tasks', version: '1' }, methods });
  const document: any = await client(url).request('rpc.discover');
  expect(validateOpenRPCDocument(document)).toBe(true);
  expect(document.methods).toMatchObject([
    { name: 'tasks.remove', errors: [{ code: 404, message: 'Not found' }] },
    { name: 'tasks.watch', 'x-stream': true },
  ]);
});

test('an RpcError has the method that was called, which does not go on the wire', async () => {
  const { caller } = pair({ methods: { remove } });
  expect((await failure(caller.request('remove'))).method).toBe('remove');
  expect((await failure(collect(caller.stream('remove')))).method).toBe('remove');
  const outcomes: any[] = await caller.batch().request('remove').request('missing').send();
  expect(outcomes.map(({ reason }) => reason.method)).toEqual(['remove', 'missing']);

  const gateway = pair({ methods: { outer: () => caller.request('remove') } }).caller;
  const frames = events(gateway, 'frame');
  expect((await failure(gateway.request('outer'))).method).toBe('outer');
  expect(JSON.stringify(frames.all)).not.toContain('remove');
});

test('a subclass keeps a method of its own, as a getter or as a field', async () => {
  class WithGetter extends RpcError {
    get method() {
      return 'own';
    }
  }
  class WithField extends RpcError {
    method = 'own';
  }
  for (const thrown of [new WithGetter(1, 'No'), new WithField(1, 'No')]) {
    const { caller } = pair({ methods: { fail: () => Promise.reject(thrown) } });
    const { code, method } = await failure(caller.request('fail'));
    expect([code, method, thrown.method]).toEqual([1, 'fail', 'own']);
  }
});

test('an error listener is told the peer and the method', async () => {
  const fail = () => {
    throw new Error('Bug');
  };
  const started = await server({ http: true, methods: { a: { fail } } });
  const sources = new Inbox();
  const joins = events(started, 'connection');
  started.on('error', (_, source) => sources.push(source)).on('connection', fail);
  const caller = client(started.url);
  const peer = await joins.next();
  const next = () => sources.next().then((source) => [source.peer === peer, source.method]);
  expect(await next()).toEqual([true, undefined]);
  await failure(caller.request('a.fail'));
  expect(await next()).toEqual([true, 'a.fail']);

  const body = '{"jsonrpc":"2.0","method":"a.fail"}';
  const headers = { 'content-type': 'application/json' };
  await fetch(started.url.replace('ws', 'http'), { method: 'POST', headers, body });
  expect(await next()).toEqual([false, 'a.fail']);

  peer.once('error', (_: Error, source: unknown) => sources.push(source));
  peer.onNotification('tick', async () => fail());
  caller.notify('tick');
  expect(await next()).toEqual([true, 'tick']);
});
