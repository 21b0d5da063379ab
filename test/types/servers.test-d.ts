import { expectTypeOf, test } from 'vitest';
import type { Peer, StreamName } from 'wirepeer';
import type { ResponseMessage } from 'wirepeer/protocol';
import { type AnyServer, serve } from 'wirepeer/server';
import { createServer } from 'wirepeer/web';

interface PageApi {
  toast(params: [string]): void;
  ticks(): AsyncIterable<number>;
  tasks: { watch(): AsyncIterable<string> };
}

test('AnyServer takes a server from either serve or createServer', async () => {
  function greet(server: AnyServer<PageApi, string>) {
    server.on('connection', (peer) => expectTypeOf(peer.data).toBeString());
    server.broadcast('toast', ['Hello']);
    // @ts-expect-error no such method
    server.broadcast('roast', ['Hello']);
  }
  const stop = (server: AnyServer) => server.close();
  for (const server of [
    await serve<PageApi, string>({ port: 0 }),
    await createServer<PageApi, string>(),
  ]) {
    greet(server);
    await stop(server);
  }
});

test('StreamName names what stream() takes', () => {
  expectTypeOf<StreamName<PageApi>>().toEqualTypeOf<'ticks' | 'tasks.watch'>();
  const open = (peer: Peer<PageApi>, name: StreamName<PageApi>) => peer.stream(name);
  expectTypeOf(open).returns.toExtend<AsyncIterable<number | string>>();
});

test('http.status may be declared for a single response', () => {
  void serve({ port: 0, http: { status: (response: ResponseMessage) => response.error && 500 } });
});
