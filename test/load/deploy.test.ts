import { setTimeout as delay } from 'node:timers/promises';
import { expect, test, vi } from 'vitest';
import { roundRobin } from '../support/deploy.js';
import { client, collect } from '../support/peers.js';
import { freePort, launch, stop } from '../support/programs.js';
import { admin, patient, redis, redisPath } from '../support/redis.js';

const options = { resume: true, credentials: 'good', reconnect: { minDelay: 10, maxDelay: 100 } };

test.runIf(redisPath)(
  '50 clients lose nothing to a rolling deploy, nor their feeds to a killed node and a restart of Redis',
  { timeout: 120_000 },
  async () => {
    const store = await redis('--appendonly', 'yes', '--appendfsync', 'always');
    const ports = [await freePort(), await freePort(), await freePort()];
    const everyNode: ReturnType<typeof launch>[] = [];
    async function startNode(port: number) {
      const node = launch('node', ['test/fixtures/feed-node.js', store.url, `${port}`]);
      everyNode.push(node);
      await node.prints(/listening/);
      return node;
    }
    const nodes = await Promise.all(ports.map(startNode));
    const url = await roundRobin(ports);

    let wantsMore = false;
    const peers = Array.from({ length: 50 }, () =>
      client(url, { ...options, methods: { more: () => wantsMore } }),
    );
    const heard = peers.map((peer) => {
      const ids: string[] = [];
      peer.onNotification('said', ([id]) => ids.push(id));
      return ids;
    });
    const streams = peers.map((peer) => peer.stream('feed'));
    const feeds = streams.map((): unknown[] => []);
    const feedErrors: unknown[] = [];
    streams.forEach((stream, n) =>
      collect(stream, feeds[n]).catch((error) => feedErrors.push(error)),
    );
    await vi.waitUntil(() => streams.every(({ cursor }) => cursor), patient);

    let isRunning = true;
    const [answered, published, failures]: [string[], string[], unknown[]] = [[], [], []];
    const counts = peers.map(() => 0);
    const callers = peers.map(async (peer, n) => {
      while (isRunning) {
        const count = counts[n]++;
        const id = `${n}.${count}`;
        const [method, done] = count % 10 === n % 10 ? ['add', published] : ['work', answered];
        await peer.request(method, [id]).then(
          () => done.push(id),
          (error) => failures.push(error),
        );
        await delay(20);
      }
    });
    const trafficFlows = async () => {
      const wanted = published.length + 100;
      await vi.waitUntil(() => published.length > wanted, patient);
    };

    for (const [index, port] of ports.entries()) {
      await trafficFlows();
      wantsMore = true;
      const answers = peers.map((peer) => peer.stream('answer'));
      await Promise.all(answers.map((answer) => answer.next()));
      const words = Promise.all(answers.map((answer) => collect(answer)));
      const stopped = stop(nodes[index]!.child, 'SIGTERM');
      await nodes[index]!.prints(/closing/);

      // The streams go on until each client has made more calls, so none of those can wait for one.
      const before = [...counts];
      await vi.waitUntil(() => counts.every((count, n) => count > before[n]! + 5), patient);
      expect(nodes[index]!.child.exitCode).toBe(null);
      wantsMore = false;
      expect((await words).map((all) => all.at(-1))).toEqual(peers.map(() => 'end'));
      await stopped;
      expect(await nodes[index]!.done).toMatchObject({ code: 0, stderr: '' });
      nodes[index] = await startNode(port);
    }
    await trafficFlows();
    expect(failures).toEqual([]);

    // The first to be replaced has had the longest to gather clients.
    await stop(nodes[0]!.child, 'SIGKILL');
    await trafficFlows();
    await store.stop();
    await store.start();
    await trafficFlows();
    isRunning = false;
    await Promise.all(callers);

    // A publish that failed may still have been stored, so Redis itself says what is right.
    const inRedis = await admin(store.url);
    const [key] = await inRedis.scan('0', { TYPE: 'stream', COUNT: 1000 }).then(({ keys }) => keys);
    const length = await inRedis.xLen(key!);
    await vi.waitUntil(
      () => feedErrors.length > 0 || feeds.every((feed) => feed.length >= length),
      patient,
    );
    expect(feedErrors).toEqual([]);
    const stored = (await inRedis.xRange(key!, '-', '+')).map(
      ({ message }) => /"(\d+\.\d+)"/.exec(Object.values(message).join())![1],
    );
    expect(new Set(stored).size).toBe(stored.length);
    expect(stored).toEqual(expect.arrayContaining(published));
    for (const feed of feeds) expect(feed).toEqual(stored);

    const ran = everyNode.flatMap(({ output }) => output.stdout.match(/(?<=ran )\S+/g) ?? []);
    expect(ran.length).toBeGreaterThanOrEqual(answered.length);
    expect(new Set(ran).size).toBe(ran.length);
    for (const ids of heard) {
      expect(ids.length).toBeGreaterThan(100);
      expect(new Set(ids).size).toBe(ids.length);
    }
    await Promise.all(peers.map((peer) => peer.close()));
  },
);
