import { expect, test, vi } from 'vitest';
import { publishAll, range, take } from '../server/topics/contract.js';
import { admin, redis, redisPath, topicNode } from '../support/redis.js';

// Redis 7.2.1 passes a round Lua number to a command as 1.7982e+12. With this before the script,
// any version does that with every number.
vi.mock('../../src/redis/topic-script.js', async (original) => {
  const { TOPIC_SCRIPT } = await original<{ TOPIC_SCRIPT: string }>();
  const exponents = `
    local real = redis
    local redis = { pcall = real.pcall, sha1hex = real.sha1hex }
    function redis.call(...)
      local args = { ... }
      for at, arg in ipairs(args) do
        if type(arg) == 'number' then args[at] = string.format('%.16e', arg) end
      end
      return real.call(unpack(args))
    end`;
  return { TOPIC_SCRIPT: exponents + TOPIC_SCRIPT };
});

test.skipIf(!redisPath)('topics work on a Redis that writes numbers with exponents', async () => {
  const { url } = await redis();
  const topic = (await topicNode({ url }, { topics: { maxItems: 2 } })).topic('t');
  const [after] = await publishAll(topic, range(3));
  expect(await take(topic.read({ after }), 2)).toEqual([1, 2]);
  expect(await (await admin(url)).pTTL('wirepeer:topics:v1:head:"t"')).toBeGreaterThan(0);
});
