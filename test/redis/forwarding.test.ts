import { expect, test } from 'vitest';
import { richValues } from 'wirepeer';
import { bare, events, failure } from '../support/peers.js';
import { redis, redisPath, topicNode } from '../support/redis.js';

test.skipIf(!redisPath).each([
  ['result', (data: string) => `"result":${data}`],
  ['error', (data: string) => `"error":{"code":1,"message":"No","data":${data}}`],
])("a client's %s that is too long to forward fails only its call", async (_, member) => {
  const { url } = await redis();
  const node = () => topicNode({ url }, { values: richValues });
  const [near, far] = [await node(), await node()];
  const joins = events(far, 'connection');
  const { send, next } = await bare(far.url);
  const call = failure(near.peer((await joins.next()).id).request('ask'));
  const data = `{"${'k'.repeat(2000)}":[${'-0,'.repeat(2000)}0]}`;
  send(`{"jsonrpc":"2.0","id":${(await next()).id},${member(data)}}`);
  expect((await call).message).toContain('rpc.types');
});
