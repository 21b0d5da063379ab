import { setTimeout as delay } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { expectExpired, follow, publishAll, range, take } from '../server/topics/contract.js';
import { events, failure } from '../support/peers.js';
import { admin, redis, redisPath, topicNode } from '../support/redis.js';
import { relay } from '../support/relay.js';

/** Two nodes, of which `far` reaches Redis through a relay. */
async function cluster() {
  const store = await redis();
  const link = await relay(store.port);
  // A short maxAge would make renewals frequent, and hide a lost wake-up.
  const near = await topicNode({ url: store.url });
  const far = await topicNode({ url: link.url.replace('ws:', 'redis:') });
  const errors = events<Error>(far, 'error');
  events(near, 'error');
  async function cutOff() {
    link.up = false;
    for (const wire of link.wires.all) wire.cut();
    await errors.next();
  }
  const own = await admin(store.url);
  return { store, link, own, errors, cutOff, near: near.topic('t'), far: far.topic('t') };
}

describe.skipIf(!redisPath)('topics when Redis fails', () => {
  test('readers catch up after an outage, also those that started during it', async () => {
    const { link, cutOff, near, far } = await cluster();
    const after = await near.publish('before');
    const live = await follow(far);
    await cutOff();
    expect((await failure(far.publish('lost'))).message).toMatch(/was not stored.*unavailable/);
    const late = [take(far.read(), 300), take(far.read({ after }), 300)];
    // The first finds its start by the clock, later by however long its request takes to reach Redis.
    await delay(500);
    await publishAll(near, range(300));
    link.up = true;
    expect(await Promise.all(late)).toEqual([range(300), range(300)]);
    expect([(await live.first).value.value, ...(await take(live.items, 299))]).toEqual(range(300));
  });

  test('a publish whose reply is lost says so, and is stored once', async () => {
    const { link, near, far } = await cluster();
    const after = await far.publish('before');
    for (const wire of link.wires.all) wire.allowance.down = 1;
    expect((await failure(far.publish('unsure'))).message).toContain('may or may not');
    const items = far.read({ after });
    expect(await take(items, 1)).toEqual(['unsure']);
    await near.publish('next');
    expect(await take(items, 1)).toEqual(['next']);
  });

  test('a restart with the data loses nothing, and one without it expires readers', async () => {
    const { store, own, far } = await cluster();
    const [after] = await publishAll(far, range(3));
    const [kept, lost] = [far.read({ after }), await follow(far)];
    await own.sendCommand(['SAVE']);
    await store.stop();
    await store.start();
    expect(await take(kept, 2)).toEqual([1, 2]);
    const expired = expectExpired(lost.first);
    await (await admin(store.url)).flushAll();
    await far.publish('in a new log');
    await expired;
    await expectExpired(kept.next());
  });

  test('after a rollback, a number that is used again does not fool a reader', async () => {
    const { store, link, own, cutOff, near, far } = await cluster();
    const shared = await near.publish('kept');
    await own.sendCommand(['SAVE']);
    const live = far.read();
    const undone = await publishAll(far, ['a', 'b']);
    await take(live, 2);
    const expired = expectExpired(live.next());
    await cutOff();
    await store.stop();
    await store.start();
    const fresh = (await topicNode({ url: store.url })).topic('t');
    const redone = await publishAll(fresh, ['A', 'B', 'C']);
    link.up = true;
    await expired;
    for (const after of undone) await expectExpired(far.read({ after }).next());
    expect(await take(far.read({ after: shared }), 3)).toEqual(['A', 'B', 'C']);
    expect(await take(far.read({ after: redone[0] }), 2)).toEqual(['B', 'C']);
  });

  test.each([
    ['head:"t"', false, false],
    ['items:"t"', false, true],
    ['idle', true, true],
    ['oldest', true, true],
    ['sizes', true, true],
  ])('the eviction of %s leaves no silent gap', async (key, keepsItems, keepsHead) => {
    const { own, near, far } = await cluster();
    const cursors = await publishAll(near, [0, 1]);
    await own.del(`wirepeer:topics:v1:${key}`);
    await publishAll(near, [2, 3]);
    for (const [n, isKept] of [keepsItems, keepsHead].entries()) {
      const first = take(far.read({ after: cursors[n] }), 1);
      if (isKept) expect(await first).toEqual([n + 1]);
      else await expectExpired(first);
    }
  });

  test('the reader of a quiet topic learns that Redis was flushed', async () => {
    const { url } = await redis();
    const { first } = await follow(
      (await topicNode({ url }, { topics: { maxAge: 800 } })).topic('t'),
    );
    await Promise.all([expectExpired(first), (await admin(url)).flushAll()]);
  });

  test('over maxmemory no publish is stored, to a new topic or an old one', async () => {
    const { url } = await redis();
    const [started, own] = [await topicNode({ url }), await admin(url)];
    await started.topic('old').publish(0);
    await own.configSet({ 'maxmemory-policy': 'noeviction', maxmemory: '1' });
    // They share one run of the script.
    const refusals = ['new', 'old'].map((name) => failure(started.topic(name).publish(1)));
    for (const { message } of await Promise.all(refusals)) {
      expect(message).toMatch(/was not stored.*OOM/);
    }
    await own.configSet('maxmemory', '0');
    expect(await started.topic('old').publish(1)).toMatch(/\.2\./);
  });

  test('while Redis takes no writes, a publish rejects and a read waits', async () => {
    const { own, errors, near, far } = await cluster();
    await own.configSet('min-replicas-to-write', '1');
    expect((await failure(far.publish(0))).message).toMatch(/was not stored.*NOREPLICAS/);
    const first = take(far.read(), 1);
    expect((await errors.next()).message).toContain('NOREPLICAS');
    await own.configSet('min-replicas-to-write', '0');
    await near.publish(1);
    expect(await first).toEqual([1]);
  });
});
