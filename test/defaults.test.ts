import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test, vi } from 'vitest';
import type { ConnectOptions } from 'wirepeer';
import { serverSettings } from '../src/server/options.js';
import { heartbeatSchedule } from '../src/transport/heartbeat.js';
import { pass, simulated } from './support/fake-socket.js';
import { bareServer, client, events } from './support/peers.js';
import { root } from './support/programs.js';

const MIB = 2 ** 20;

const reference = readFileSync(join(root, 'docs/reference.md'), 'utf8');

/** The Default column of the table under a heading of the reference, by option. */
function defaultsUnder(heading: string): Record<string, string> {
  const section = reference.split(/^#+ /m).find((text) => text.startsWith(`${heading}\n`));
  if (!section) throw new Error(`docs/reference.md has no heading "${heading}"`);
  const rows = [...section.matchAll(/^\| `(\w+)` +\|([^|]*)\|/gm)];
  return Object.fromEntries(rows.map(([, name, cell]) => [name, cell!.replaceAll('`', '').trim()]));
}

/** Reads the number that starts a text, such as "1,000 calls", "15_000", "10 MiB" or "off". */
function amount(text = '') {
  if (/^(off|Infinity)\b/.test(text)) return Infinity;
  const [, digits, unit] = /^(\d[\d,_]*)( [MG]iB)?/.exec(text) ?? [];
  if (!digits) throw new Error(`Expected a number in docs/reference.md, got "${text}"`);
  return Number(digits.replace(/[,_]/g, '')) * (unit ? MIB : 1) * (unit === ' GiB' ? 1024 : 1);
}

/** Reads an object of numbers, such as "{ window: 60_000, maxBytes: 4 MiB }". */
function amounts(text = ''): Record<string, number> {
  const members = [...text.matchAll(/(\w+): ([^,}]+)/g)];
  if (!members.length) throw new Error(`Expected an object in docs/reference.md, got "${text}"`);
  return Object.fromEntries(members.map(([, name, value]) => [name, amount(value)]));
}

describe('the defaults are those of the reference', () => {
  const ofPeer = defaultsUnder('Options of every peer');
  const ofLimits = defaultsUnder('Limits');
  const ofConnect = defaultsUnder('Options of `connect`');
  const ofServe = defaultsUnder('Options of `serve`');

  test('for a server', () => {
    const settings = serverSettings({ port: 0 });
    const limits = Object.entries(ofLimits).map(([name, text]) => [name, amount(text)]);
    expect(settings.limits).toEqual(Object.fromEntries(limits));
    expect(settings.timeout).toBe(amount(ofPeer.timeout));
    expect(`'${settings.version}'`).toBe(ofPeer.version);
    expect(settings.maxConnections).toBe(amount(ofServe.maxConnections));
    expect(settings.heartbeat).toEqual(heartbeatSchedule(amounts(ofServe.heartbeat)));
    expect(settings.resume).toEqual(amounts(ofServe.resume));
    expect(settings.http ? 'true' : 'false').toBe(ofServe.http);
    expect(settings.discover ? 'on' : 'off').toBe(ofServe.discover);
  });

  test("for a client's message size", () => {
    // The last test of this file holds the client to the same number.
    expect(amount(/; (.*) in connect/.exec(ofLimits.maxMessageBytes!)?.[1])).toBe(100 * MIB);
  });

  test("for a client's connectTimeout", async () => {
    const { peer } = simulated();
    const retries = events(peer, 'reconnecting');
    await pass(amount(ofConnect.connectTimeout) - 1);
    expect(retries.all).toHaveLength(0);
    await pass(1);
    expect(retries.all).toHaveLength(1);
  });

  test("for a client's reconnect", async () => {
    const { minDelay, maxDelay, maxAttempts } = amounts(ofConnect.reconnect);
    const { peer, sockets, redial } = simulated();
    const retries = events(peer, 'reconnecting');
    // The shortest wait that jitter allows, and from then on the longest.
    const random = vi.spyOn(Math, 'random').mockReturnValue(0);
    sockets[0]!.drop();
    random.mockReturnValue(1);
    for (let attempt = 0; attempt < 200; attempt++) (await redial()).drop();
    expect(retries.all[0].delay).toBe(minDelay);
    expect(retries.all.at(-1).delay).toBe(maxDelay);
    expect(maxAttempts, 'it was still trying after 200 attempts').toBe(Infinity);
  });

  test("for a client's heartbeat and resume", async () => {
    /** What a client sends to a silent server, and when it gives up on it. */
    async function silence(options: ConnectOptions) {
      const { peer, sockets } = simulated(options);
      const openedAt = Date.now();
      sockets[0]!.open();
      const times: number[] = [];
      const note = () => times.push(Date.now() - openedAt);
      peer.on('frame', note).on('reconnecting', note);
      while (peer.state === 'open') await vi.advanceTimersToNextTimerAsync();
      await peer.close();
      return { sent: sockets[0]!.methods, times };
    }
    const stated = {
      heartbeat: amounts(ofConnect.heartbeat),
      resume: JSON.parse(ofConnect.resume!),
    };
    const byDefault = await silence({});
    expect(byDefault.sent).toContain('rpc.ping');
    expect(byDefault).toEqual(await silence(stated));
  });
});

test('a client takes messages of up to 100 MiB', async () => {
  const { url, connections } = await bareServer();
  client(url, { reconnect: false });
  const { socket, closed } = await connections.next();
  socket.send(Buffer.alloc(100 * MIB + 1));
  expect(await closed).toEqual({
    code: 1009,
    reason: `Over limits.maxMessageBytes (${100 * MIB})`,
  });
});
