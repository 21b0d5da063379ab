import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { Readable } from 'node:stream';
import { pathToFileURL } from 'node:url';
import { describe, expect, test } from 'vitest';
import { Peer, type PeerOptions } from 'wirepeer';
import { streamSocket } from 'wirepeer/stdio';
import { type Framing, split, TEXT, unjoined } from '../stdio/pipes.js';
import { atEnd, closing } from '../support/cleanup.js';
import { events, failure, Inbox } from '../support/peers.js';
import { root, scratch, stop } from '../support/programs.js';
import { partner } from './partners.js';

async function* resplit(source: Readable, sizes: number[]) {
  for await (const chunk of source) yield* split(chunk, sizes);
}

/** With `sizes`, the bytes of both directions are cut into pieces of those sizes. */
function start(args: string[], framing: Framing, sizes?: number[], options?: PeerOptions) {
  const child = spawn(process.execPath, args, { cwd: root, stdio: ['pipe', 'pipe', 'inherit'] });
  atEnd(() => stop(child));
  const exit = once(child, 'exit');
  const input = sizes ? Readable.from(resplit(child.stdout, sizes)) : child.stdout;
  const output = sizes ? unjoined() : child.stdin;
  if (sizes) Readable.from(resplit(output as any, sizes)).pipe(child.stdin.on('error', () => {}));
  const peer = closing(new Peer(streamSocket(input, output, { framing }), options));
  return { peer, exit, frames: events(peer, 'frame'), violations: events(peer, 'protocolError') };
}

describe.each([[undefined], [[1]], [[7, 2, 61, 3]]])('in chunks of %j', (sizes) => {
  test('typescript-language-server', async () => {
    const cli = partner.resolve('typescript-language-server/lib/cli.mjs');
    const { peer, exit, frames, violations } = start([cli, '--stdio'], 'content-length', sizes);
    const diagnostics = new Inbox();
    peer.onNotification('textDocument/publishDiagnostics', ({ diagnostics: list }: any) =>
      list.forEach(diagnostics.push),
    );
    const rootUri = pathToFileURL(scratch()).href;
    await peer.request('initialize', {
      processId: process.pid,
      rootUri,
      capabilities: { textDocument: { publishDiagnostics: {} } },
      initializationOptions: {
        // Otherwise tsserver fetches types from the network.
        disableAutomaticTypingAcquisition: true,
        tsserver: { path: partner.resolve('typescript/lib/tsserver.js') },
      },
    });
    peer.notify('initialized', {});
    const uri = `${rootUri}/a.ts`;
    const text = `/** ${TEXT} */\nconst 名前: number = 'é';\n`;
    peer.notify('textDocument/didOpen', {
      textDocument: { uri, languageId: 'typescript', version: 1, text },
    });
    const at = { textDocument: { uri }, position: { line: 1, character: 7 } };

    const controller = new AbortController();
    const cancelled = failure(peer.request('textDocument/hover', at, controller));
    controller.abort();
    expect((await cancelled).name).toBe('AbortError');

    const hovers = await Promise.all(
      Array.from({ length: 20 }, () => peer.request('textDocument/hover', at)),
    );
    for (const { contents } of hovers as any[]) expect(contents.value).toContain(TEXT);
    expect((await diagnostics.next()).code).toBe(2322);
    // The cancelled request is answered all the same, and that is no violation.
    const replies = frames.all.filter(({ direction }) => direction === 'in');
    const late = replies.map(({ text }) => JSON.parse(text)).filter((m) => m.id === 2 && !m.method);
    expect(late).toHaveLength(1);

    await peer.request('shutdown');
    peer.notify('exit');
    await peer.close();
    expect([await exit, violations.all]).toEqual([[0, null], []]);
  });

  test('an MCP server', async () => {
    const { peer, call, exit, violations } = await startMcp(sizes);
    const texts = Array.from({ length: 20 }, (_, n) => `${TEXT}\n\u2028${n}`);
    expect(await Promise.all(texts.map((text) => call('echo', { text })))).toEqual(texts);
    expect(await call('roots')).toBe(TEXT);
    expect(JSON.parse(await call('report')).errors).toEqual([]);
    await peer.close();
    expect([await exit, violations.all]).toEqual([[0, null], []]);
  });
});

async function startMcp(sizes?: number[], options?: PeerOptions) {
  const methods = { 'roots/list': () => ({ roots: [{ uri: 'file:///a', name: TEXT }] }) };
  const program = 'test/frameworks/programs/mcp-server.mjs';
  const started = start([program], 'lines', sizes, { methods, ...options });
  const { peer } = started;
  await peer.request('initialize', {
    protocolVersion: '2025-06-18',
    capabilities: { roots: {} },
    clientInfo: { name: 'test', version: '1.0.0' },
  });
  peer.notify('notifications/initialized');
  const call = async (name: string, args = {}, options = {}): Promise<string> =>
    ((await peer.request('tools/call', { name, arguments: args }, options)) as any).content[0].text;
  return { ...started, call };
}

test('an MCP server ignores $/cancelRequest, and stops at its own notification', async () => {
  let lastId = 0;
  const { peer, call } = await startMcp(undefined, { generateId: () => ++lastId });
  const controller = new AbortController();
  const waiting = failure(call('wait', {}, controller));
  const requestId = lastId;
  controller.abort();
  await waiting;
  expect(JSON.parse(await call('report'))).toEqual({ aborted: [false], errors: [] });
  peer.notify('notifications/cancelled', { requestId });
  expect(JSON.parse(await call('report'))).toEqual({ aborted: [true], errors: [] });
});

test("an MCP server's exit rejects what is pending", async () => {
  const { call } = await startMcp();
  const errors = await Promise.all([failure(call('wait')), failure(call('exit'))]);
  expect(errors.map(({ closeCode }) => closeCode)).toEqual([1006, 1006]);
});
