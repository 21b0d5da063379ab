import { describe, expect, test } from 'vitest';
import { RequestBuilder, RpcError } from 'wirepeer';
import { redisBackplane } from 'wirepeer/redis';
import {
  client,
  collect,
  error,
  events,
  failure,
  gate,
  Inbox,
  notification,
  pair,
  result,
  scripted,
  server,
} from '../support/peers.js';
import { redis, redisPath } from '../support/redis.js';

const methods = {
  see: (params, { attributes }) => ({ params, attributes }),
  async *items(params, { attributes }) {
    yield { params, attributes };
  },
};
const stamp = (call, next) => {
  call.attributes.kind = call.kind;
  return next();
};
const retry = (_, next) => next().catch(next);

test('they run in order around every kind of call, and calls keep their order', async () => {
  const log = [];
  const logger = (name) => (call, next) => (
    log.push(`${name} ${call.kind} ${call.method}`),
    next()
  );
  const end = scripted({ interceptors: [logger(1), logger(2)] });
  const ignore = () => {};
  end.peer.remote.a().catch(ignore);
  end.peer.notify('b');
  end.peer.batch().request('c').notify('d').send().catch(ignore);
  end.peer.stream('e');
  end.peer.send(RequestBuilder.request('f').id('own')).catch(ignore);
  end.peer.subscribe('g', [], { unsubscribe: 'h' });
  const kinds = 'request a,notification b,request c,notification d,stream e,request f,request g';
  expect(log).toEqual(kinds.split(',').flatMap((call) => [`1 ${call}`, `2 ${call}`]));
  const sent = (await end.frames.take(6)).map((text) => JSON.parse(text));
  expect(sent).toMatchObject([
    { method: 'a' },
    { method: 'b' },
    [{ method: 'c' }, { method: 'd' }],
    { method: 'rpc.stream' },
    { method: 'f', id: 'own' },
    { method: 'g' },
  ]);
  await end.peer.close();
});

test('one may change the method, the params, the attributes and the options', async () => {
  const change = (call, next) => {
    Object.assign(call, { method: 'see', params: [2] });
    call.attributes.b = 2;
    call.options.id = 'mine';
    return next();
  };
  const { caller } = pair({ methods }, { interceptors: [change] });
  const frames = events(caller, 'frame');
  const options = { attributes: { a: 1 } };
  expect(await caller.request('x', [1], options)).toEqual({
    params: [2],
    attributes: { a: 1, b: 2 },
  });
  expect([JSON.parse(frames.all[0].text).id, options]).toEqual(['mine', { attributes: { a: 1 } }]);
});

test.each([[[]], [[(_, next) => next()]]])(
  'request and stream take attributes',
  async (interceptors) => {
    const { caller } = pair({ methods }, { interceptors });
    const attributes = { tenant: 'a' };
    expect(await caller.request('see', [], { attributes })).toEqual({ params: [], attributes });
    expect(await collect(caller.stream('items', [], { attributes }))).toEqual([
      { params: [], attributes },
    ]);
    const bad = { attributes: { id: 1 } };
    await expect(caller.request('see', [], bad)).rejects.toThrow('id is a protocol member');
    await expect(collect(caller.stream('items', [], bad))).rejects.toThrow(
      'id is a protocol member',
    );
  },
);

test('a retry has a new id, and not the changes of the last attempt', async () => {
  const prefix = (call, next) => ((call.method = `v2.${call.method}`), next());
  const end = scripted({ interceptors: [retry, prefix] });
  const call = end.peer.request('a');
  end.send(error((await end.next()).id, 503));
  expect(await end.next()).toMatchObject({ id: 2, method: 'v2.a' });
  end.send(result(2, 'ok'));
  expect(await call).toBe('ok');
});

test('what one returns or throws is the outcome', async () => {
  const cached = ({ method }) => {
    if (method === 'known') return 1;
    throw new Error('Offline');
  };
  const { peer, frames } = scripted({ interceptors: [cached] });
  expect(await peer.request('known')).toBe(1);
  await expect(peer.request('other')).rejects.toThrow('Offline');
  expect(() => peer.notify('other')).toThrow('Offline');
  await expect(collect(peer.stream('other'))).rejects.toThrow('Offline');
  await expect(collect(peer.stream('known'))).rejects.toThrow('must return an async iterable');
  await expect(collect(peer.subscribe('other', [], { unsubscribe: 'x' }))).rejects.toThrow(
    'Offline',
  );
  await expect(peer.batch().request('other').send()).rejects.toThrow('Offline');
  expect(await peer.batch().request('known').request('other').send()).toMatchObject([
    { value: 1 },
    { reason: { message: 'Offline' } },
  ]);
  expect(frames.all).toEqual([]);
});

describe('a notification', () => {
  test('still says whether it was sent, and throws once for bad params', async () => {
    const { caller } = pair({}, { interceptors: [async (_, next) => await next()] });
    const errors = events(caller, 'error');
    expect(caller.notify('a')).toBe(true);
    expect(() => caller.notify('a', [1n])).toThrow('cannot be serialised');
    await caller.close();
    expect([caller.notify('a'), errors.all]).toEqual([false, []]);
  });

  test('that fails later is an error event', async () => {
    const { caller } = pair({}, { interceptors: [(_, next) => Promise.resolve().then(next)] });
    const errors = events(caller, 'error');
    expect(caller.notify('a', [1n])).toBe(true);
    expect((await errors.next()).message).toContain('cannot be serialised');
  });
});

describe('a batch', () => {
  test('stays one frame, in order, when its interceptors wait', async () => {
    const wait = async (call, next) => {
      for (let hop = 0; hop < call.params[0]; hop++) await undefined;
      return next();
    };
    const end = scripted({ interceptors: [wait] });
    void end.peer.batch().notify('a', [9]).notify('b', [0]).notify('c', [3]).send();
    expect((await end.next()).map(({ method }) => method)).toEqual(['a', 'b', 'c']);
  });

  test('does not hang behind an interceptor that lets one call through at a time', async () => {
    let last = Promise.resolve();
    const { caller } = pair({ methods }, { interceptors: [(_, next) => (last = last.then(next))] });
    const outcomes = await caller.batch().request('see', [1]).request('see', [2]).send();
    expect(outcomes.map(({ value }) => value.params)).toEqual([[1], [2]]);
  });

  test('may have one entry retried', async () => {
    let attempts = 0;
    const flaky = () => (++attempts > 1 ? 'ok' : Promise.reject(new RpcError(503, 'Later')));
    const { caller } = pair({ methods: { ...methods, flaky } }, { interceptors: [retry, stamp] });
    expect(await caller.batch().request('flaky').request('see').send()).toMatchObject([
      { value: 'ok' },
      { value: { attributes: { kind: 'request' } } },
    ]);
  });
});

describe('a stream', () => {
  test('may be wrapped, and opened again', async () => {
    let opens = 0;
    async function* feed() {
      yield ++opens;
      if (opens === 1) throw new RpcError(503, 'Later');
    }
    async function* reopen(_, next) {
      try {
        yield* await next();
      } catch {
        yield* await next();
      }
    }
    const { caller } = pair({ methods: { feed } }, { interceptors: [reopen] });
    expect(await collect(caller.stream('feed'))).toEqual([1, 2]);
  });

  test('is cancelled when its reader leaves, though a generator around it is waiting', async () => {
    const [started, stopped] = [gate(), gate()];
    async function* idle(_, { signal }) {
      started.open();
      await new Promise((resolve) => signal.addEventListener('abort', resolve));
      stopped.open('stopped');
      yield;
    }
    async function* wrap(_, next) {
      yield* await next();
    }
    const { caller } = pair({ methods: { idle } }, { interceptors: [wrap] });
    const stream = caller.stream('idle');
    const reading = stream.next();
    await started;
    await stream.return();
    expect([await stopped, (await reading).done]).toEqual(['stopped', true]);
  });
});

test('a subscription is retried, and its unsubscribe is intercepted too', async () => {
  const end = scripted({ interceptors: [retry, stamp] });
  const heads = end.peer.subscribe('sub', [], { unsubscribe: 'unsub' });
  end.send(error((await end.next()).id, 503));
  end.send(result((await end.next()).id, 's'));
  end.send(notification('event', { subscription: 's', result: 1 }));
  expect((await heads.next()).value).toBe(1);
  await heads.return();
  expect(await end.next()).toMatchObject({ method: 'unsub', kind: 'request' });
  await end.peer.close();
});

test.skipIf(!redisPath)(
  "a server's run once for a broadcast, and once for another node's peer",
  async () => {
    const { url } = await redis();
    let runs = 0;
    const interceptors = [(_, next) => (runs++, next()), stamp];
    const node = () => server({ interceptors, backplane: redisBackplane({ url }) });
    const [near, far] = [await node(), await node()];
    const [joins, heard] = [events(far, 'connection'), new Inbox()];
    const news = (_, { attributes }) => heard.push(attributes);
    for (let n = 0; n < 2; n++) client(far.url, { methods: { ...methods, news } });
    const [{ id }] = await joins.take(2);
    near.broadcast('news');
    expect(await heard.take(2)).toEqual(Array(2).fill({ kind: 'notification' }));
    expect(await near.peer(id).request('see', [], { attributes: { a: 1 } })).toEqual({
      params: [],
      attributes: { a: 1, kind: 'request' },
    });
    expect(await failure(near.peer('nobody').request('see'))).toMatchObject({ sent: false });
    expect(runs).toBe(3);
  },
);

test('the option must be a list of functions', () => {
  expect(() => pair({ interceptors: stamp })).toThrow('interceptors must be an array of functions');
});

test.each([
  ['never calls next()', () => new Promise(() => {})],
  ['calls next() later', (_, next) => Promise.resolve().then(next)],
])('leaving a stream ends a waiting read, if an interceptor %s', async (_, interceptor) => {
  const { url } = await server({ methods });
  const items = client(url, { interceptors: [interceptor] }).stream('items');
  const read = items.next();
  await items.return();
  expect(await read).toEqual({ done: true, value: undefined });
});
