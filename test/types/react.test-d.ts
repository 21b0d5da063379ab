import { expectTypeOf, test } from 'vitest';
import { applyPresence, connect, method, type PresenceMember, richValues } from 'wirepeer';
import { createHooks } from 'wirepeer/react';
import { serve } from 'wirepeer/server';
import { z } from 'zod';

interface Page {
  approve(params: { text: string }): boolean;
  toast(params: { text: string }): void;
}
type Message = { text: string; at: Date };

const open = method.for<Page>();
const team = { params: z.object({ team: z.string() }) };
export const server = await serve({
  port: 0,
  values: richValues,
  methods: {
    say: open(team, () => 1),
    chat: { feed: open(team, (_, { server }) => server.topic<Message>('chat').read()) },
    here: open({}, (_, context) =>
      context.server.presence<{ typing: boolean }>('all').join(context, { typing: false }),
    ),
  },
});
type App = typeof server;
const { Provider, usePeer, useStream, useHandler, useRequests } = createHooks<App>();

test('the provider takes the peer of the same App, and usePeer gives it', () => {
  Provider({ connect: () => connect<App>('/rpc', { values: richValues }) });
  expectTypeOf(usePeer().remote.say({ team: 'red' })).toEqualTypeOf<Promise<number>>();
  // @ts-expect-error Another contract.
  Provider({ connect: () => connect<{ other(): void }>('/rpc') });
});

test('without reduce, data is the last item', () => {
  const params = { team: 'red' };
  expectTypeOf(useStream('chat.feed', params).data).toEqualTypeOf<Message | undefined>();
  const { data } = useStream('chat.feed', params, { initial: null, enabled: false });
  expectTypeOf(data).toEqualTypeOf<Message | null>();
  const maybe = useStream('chat.feed', params, { initial: data ?? undefined });
  expectTypeOf(maybe.data).toEqualTypeOf<Message | undefined>();
  const bare = useStream('chat.feed', params, { enabled: false });
  expectTypeOf(bare.data).toEqualTypeOf<Message | undefined>();
  // @ts-expect-error The params are missing.
  useStream('chat.feed');
  // @ts-expect-error It is no stream.
  useStream('say', params);
});

test('reduce types the data, even from an empty array', () => {
  const params = { team: 'red' };
  const reduce = (all: Message[], message: Message) => [...all, message];
  expectTypeOf(useStream('chat.feed', params, { reduce, initial: [] }).data).toEqualTypeOf<
    Message[]
  >();
  const inline = useStream('chat.feed', params, { reduce: (all, it) => [...all, it], initial: [] });
  expectTypeOf(inline.data).toEqualTypeOf<Message[]>();
  const text = useStream('chat.feed', params, { reduce: (all, it) => all + it.text, initial: '' });
  expectTypeOf(text.data).toEqualTypeOf<string>();
  const given: Message[] = [];
  const kept = useStream('chat.feed', params, {
    reduce: (all, it) => all.filter(({ text }) => text !== it.text),
    initial: given,
  });
  expectTypeOf(kept.data).toEqualTypeOf<Message[]>();
  const here = useStream('here', undefined, { reduce: applyPresence, initial: [] });
  expectTypeOf(here.data).toEqualTypeOf<PresenceMember<{ typing: boolean }>[]>();
  // @ts-expect-error The items are no numbers.
  useStream('chat.feed', params, { reduce: (all: number[], n: number) => [n], initial: [] });
  // @ts-expect-error There is no initial value.
  useStream('chat.feed', params, { reduce });
});

test("handlers and requests have the page's contract", () => {
  useHandler('toast', ({ text }) => expectTypeOf(text).toEqualTypeOf<string>());
  // @ts-expect-error The result must be a boolean.
  useHandler('approve', () => 'yes');
  const [ask] = useRequests('approve');
  expectTypeOf(ask!.params).toEqualTypeOf<{ text: string }>();
  expectTypeOf(ask!.resolve).parameter(0).toEqualTypeOf<boolean>();
  // @ts-expect-error The page has no such method.
  useRequests('other');
});

test('a contract, or no type at all, may stand for App', () => {
  const typed = createHooks<{ count(): AsyncIterable<number> }, unknown, Page>();
  expectTypeOf(typed.useStream('count').data).toEqualTypeOf<number | undefined>();
  expectTypeOf(typed.useRequests('approve')[0]!.params).toEqualTypeOf<{ text: string }>();
  const untyped = createHooks();
  expectTypeOf(untyped.useStream('any', [1]).data).toBeUnknown();
  untyped.Provider({ connect: () => connect('/rpc') });
});
