import { metrics, SpanKind, SpanStatusCode, trace } from '@opentelemetry/api';
import { MeterProvider, MetricReader } from '@opentelemetry/sdk-metrics';
import {
  InMemorySpanExporter,
  NodeTracerProvider,
  SimpleSpanProcessor,
} from '@opentelemetry/sdk-trace-node';
import * as names from '@opentelemetry/semantic-conventions/incubating';
import { beforeEach, expect, test } from 'vitest';
import { RpcError } from 'wirepeer';
import { tracing } from 'wirepeer/otel';
import { atEnd } from '../support/cleanup.js';
import {
  client,
  collect,
  events,
  failure,
  gate,
  never,
  notification,
  pair,
  request,
  scripted,
  server,
} from '../support/peers.js';

const exporter = new InMemorySpanExporter();
new NodeTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] }).register();
beforeEach(() => exporter.reset());

function traced(options = { propagate: true }) {
  const { middleware, interceptor } = tracing(options);
  return { middleware: [middleware], interceptors: [interceptor] };
}

async function spans(count) {
  await expect.poll(() => exporter.getFinishedSpans().length, { interval: 5 }).toBe(count);
  return exporter.getFinishedSpans();
}

test("one trace runs from the client, through the server, into the client's handler", async () => {
  const greet = async (_, { peer }) => `Hello, ${await peer.request('name')}`;
  const { url } = await server({ ...traced(), methods: { greet } });
  const peer = client(url, { ...traced(), methods: { name: () => 'world' } });
  expect(await peer.request('greet')).toBe('Hello, world');

  const all = await spans(4);
  expect(all.map(({ name, kind }) => [name, kind])).toEqual([
    ['name', SpanKind.SERVER],
    ['name', SpanKind.CLIENT],
    ['greet', SpanKind.SERVER],
    ['greet', SpanKind.CLIENT],
  ]);
  expect(new Set(all.map((span) => span.spanContext().traceId)).size).toBe(1);
  const parents = [...all.slice(1).map((span) => span.spanContext().spanId), undefined];
  expect(all.map((span) => span.parentSpanContext?.spanId)).toEqual(parents);
  expect(all[2].attributes).toEqual({
    [names.ATTR_RPC_SYSTEM_NAME]: names.RPC_SYSTEM_NAME_VALUE_JSONRPC,
    [names.ATTR_RPC_METHOD]: 'greet',
    [names.ATTR_JSONRPC_PROTOCOL_VERSION]: '2.0',
    [names.ATTR_JSONRPC_REQUEST_ID]: '1',
  });
});

test('by default it writes nothing, and reads traceparent from the message or from _meta', async () => {
  const end = scripted({ ...traced({}), methods: { a: () => 1 } });
  end.peer.notify('b');
  expect(await end.next()).toEqual({ jsonrpc: '2.0', method: 'b' });
  const traceparent = (digit) => `00-${digit.repeat(32)}-${digit.repeat(16)}-01`;
  end.send({ ...request(1, 'a'), traceparent: traceparent('1') });
  end.send(request(2, 'a', { _meta: { traceparent: traceparent('2') } }));
  end.send({ ...request(3, 'a'), traceparent: [{}] });
  const parents = (await spans(4)).slice(1).map((span) => span.parentSpanContext?.traceId);
  expect(parents).toEqual(['1'.repeat(32), '2'.repeat(32), undefined]);
});

test('a call is no child of the span in which its socket was opened', async () => {
  const { caller } = trace
    .getTracer('test')
    .startActiveSpan('open', () => pair({ ...traced(), methods: { a() {} } }));
  await caller.request('a');
  expect((await spans(1))[0].parentSpanContext).toBeUndefined();
});

test('failures have their code, and an unknown method adds no name', async () => {
  const no = () => Promise.reject(new RpcError(404, 'Not found'));
  const { caller } = pair({ ...traced(), methods: { no } }, traced());
  await failure(caller.request('no'));
  await failure(caller.request('made-up'));
  const [served, called, unknown] = await spans(4);
  for (const { status, attributes } of [served, called]) {
    expect(status.code).toBe(SpanStatusCode.ERROR);
    expect(attributes).toMatchObject({
      [names.ATTR_RPC_STATUS_CODE]: '404',
      [names.ATTR_ERROR_TYPE]: '404',
    });
  }
  expect(unknown.name).toBe('jsonrpc');
  expect(unknown.attributes).toMatchObject({
    [names.ATTR_RPC_METHOD]: '_OTHER',
    [names.ATTR_RPC_METHOD_ORIGINAL]: 'made-up',
  });
});

test('a name that nothing serves is _OTHER, whatever becomes of its call', async () => {
  const refuse = ({ id }, next) => (id ? Promise.reject(new RpcError(401, 'No')) : next());
  const middleware = [...traced().middleware, refuse];
  const { caller, callee } = pair({ middleware, methods: { handled() {} } });
  callee.onNotification('heard', () => {});
  for (const name of ['made-up', 'heard', 'handled']) caller.notify(name);
  await spans(3);
  for (const name of ['made-up', 'heard', 'handled']) await failure(caller.request(name));
  const methods = (await spans(6)).map(({ attributes }) => attributes[names.ATTR_RPC_METHOD]);
  expect(methods).toEqual(['_OTHER', 'heard', 'handled', '_OTHER', '_OTHER', 'handled']);
});

const cycle: any = {};
cycle.self = cycle;

test.each([
  ['throws a TypeError', () => (null as any).name, -32603],
  ['returns a cycle', () => cycle, -32603],
  ['throws data with a cycle', () => Promise.reject(new RpcError(404, 'No', cycle)), -32603],
  ['is a stream', async function* () {}, -32600],
  ['has its result refused by an outer middleware', () => 'secret', 403],
])('the span has the code of the reply if the handler %s', async (_, handler, code) => {
  async function outer(_, next) {
    const outcome = await next();
    if (outcome === 'secret') throw new RpcError(403, 'Forbidden');
    return outcome;
  }
  const middleware = [outer, ...traced().middleware];
  const { caller, callee } = pair({ middleware, methods: { handler } });
  events(callee, 'error');
  expect((await failure(caller.request('handler'))).code).toBe(code);
  const [{ status, attributes }] = await spans(1);
  expect(status.code).toBe(SpanStatusCode.ERROR);
  expect(attributes[names.ATTR_RPC_STATUS_CODE]).toBe(`${code}`);
});

test('a masked error keeps its name, and a cancel ends a span whose handler runs on', async () => {
  const methods = { broken: () => Promise.reject(new TypeError('Oops')), stuck: never };
  const end = scripted({ ...traced(), methods });
  events(end.peer, 'error');
  end.send(request(1, 'broken'));
  await end.next();
  end.send(request(2, 'stuck'));
  end.send(notification('$/cancelRequest', { id: 2 }));
  const [broken, stuck] = await spans(2);
  expect([broken.attributes[names.ATTR_ERROR_TYPE], broken.status.message]).toEqual([
    'TypeError',
    'Oops',
  ]);
  expect(stuck.attributes[names.ATTR_RPC_STATUS_CODE]).toBe('-32800');
});

test.each(['ends', 'fails', 'is left'])("a stream's span lasts until it %s", async (how) => {
  const [proceed, active] = [gate(), []];
  async function* feed() {
    try {
      yield 1;
      await proceed;
    } finally {
      active.push(trace.getActiveSpan()?.name);
    }
    if (how === 'fails') throw new RpcError(500, 'Broken');
  }
  const { caller, callee } = pair({ ...traced(), methods: { feed } }, traced());
  const errors = events(callee, 'error');
  const stream = caller.stream('feed');
  await stream.next();
  await caller.request('rpc.ping');
  expect((await spans(1))[0].name).toBe('rpc.ping');
  exporter.reset();

  if (how === 'is left') await stream.return();
  else proceed.open();
  await collect(stream).catch(() => {});
  const code = how === 'fails' ? SpanStatusCode.ERROR : SpanStatusCode.UNSET;
  expect((await spans(2)).map(({ status }) => status.code)).toEqual([code, code]);
  proceed.open();
  await expect.poll(() => active).toEqual(['feed']);
  expect(errors.all).toEqual([]);
});

test('durations reach an SDK that was registered later', async () => {
  const { caller } = pair({ ...traced(), methods: { a() {} } }, traced());
  await caller.request('a');
  const reader = new (class extends MetricReader {
    async onForceFlush() {}
    async onShutdown() {}
  })();
  metrics.setGlobalMeterProvider(new MeterProvider({ readers: [reader] }));
  atEnd(() => metrics.disable());
  await caller.request('a');
  const [{ metrics: recorded }] = (await reader.collect()).resourceMetrics.scopeMetrics;
  expect(
    recorded.map(({ descriptor, dataPoints }) => [
      descriptor.name,
      descriptor.unit,
      dataPoints[0].value.count,
    ]),
  ).toEqual([
    [names.METRIC_RPC_CLIENT_CALL_DURATION, 's', 1],
    [names.METRIC_RPC_SERVER_CALL_DURATION, 's', 1],
  ]);
});
