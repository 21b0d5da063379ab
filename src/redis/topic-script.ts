// The Lua that keeps topics inside Redis. topic-batcher.ts runs it.

/**
 * Runs a batch of operations on the topics of one partition, atomically. docs/topics.md describes the
 * keys. Nodes of several releases share them, so a change to their meaning needs a new version.
 *
 * Its arguments are the settings that it names at the top, and then five for each operation: its
 * name, the quoted topic, and three of its own. Each gets the reply `['ok', head, ...results]`, or
 * `['failed' or 'unsure', message]`. It is `unsure` if an item was written before the error.
 *
 * Redis does not roll back a script that fails, as it does at any command that an ACL forbids. So
 * the writes are in an order from which the next operation can go on, wherever this one stops.
 */
export const TOPIC_SCRIPT = `
local base, channelBase, random = ARGV[1], ARGV[2], ARGV[3]
local maxItems, maxAge, maxTotalBytes = tonumber(ARGV[4]), tonumber(ARGV[5]), tonumber(ARGV[6])
local maxTopicBytes, maxOverheadBytes = tonumber(ARGV[7]), tonumber(ARGV[8])
local replyBytesLeft = tonumber(ARGV[9])
local PUBLISH = ARGV[10]
local IDLE, OLDEST, SIZES = KEYS[1], KEYS[2], KEYS[3]
local INDEX = { IDLE, OLDEST, SIZES }

-- Formatting is slow, and a batch uses the same few times over and over.
local digits = setmetatable({}, { __index = function(known, number)
  known[number] = string.format('%.0f', number)
  return known[number]
end })

-- Redis 7.2.1 would write a round number as 1.7982e+12, which no command takes for an integer.
local function call(...)
  local args = { ... }
  for at = 2, #args do
    if type(args[at]) == 'number' then args[at] = digits[args[at]] end
  end
  return redis.call(unpack(args))
end

-- What Redis takes for an item besides its text, and for a stream, whose first block is 4 kB.
local ITEM_OVERHEAD, STREAM_OVERHEAD = 128, 5120
-- Each use of a topic deletes this many expired ones from the index, which outpaces their creation.
local SWEEP_COUNT = 4
-- Redis does nothing else meanwhile, so one trim drops no more items or topics than this.
local MAX_TRIMMED = 256

local clock = call('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)
local isWritten
local growth = 0

local function headKey(name) return base .. 'head:' .. name end
local function itemsKey(name) return base .. 'items:' .. name end
local function overheadOf(name) return 1024 + 6 * #name end
local function counter(field) return tonumber(call('HGET', SIZES, field)) or 0 end

local function itemAt(topic, sequence)
  local entry = call('XRANGE', itemsKey(topic.name), sequence .. '-0', sequence .. '-0')[1]
  if not entry then return nil end
  local fields = entry[2]
  local item = {}
  for at = 1, #fields, 2 do item[fields[at]] = fields[at + 1] end
  item.time = tonumber(item.time)
  item.bytes = #item.value + #item.types + ITEM_OVERHEAD
  return item
end

-- Moves the topic's head on to an item that is in its stream.
local function advance(topic, cursor, time, bytes)
  if topic.count == 0 then topic.oldest = time end
  topic.cursor, topic.sequence, topic.newest = cursor, topic.sequence + 1, time
  topic.count, topic.bytes = topic.count + 1, topic.bytes + bytes
  topic.idleFrom = math.max(topic.idleFrom, time)
end

local function load(name)
  local head = call('HMGET', headKey(name),
    'cursor', 'bytes', 'newest', 'oldest', 'dropped', 'idleFrom')
  if not head[1] then return nil end
  local topic = {
    name = name, cursor = head[1], bytes = tonumber(head[2]), newest = tonumber(head[3]),
    oldest = tonumber(head[4]), dropped = tonumber(head[5]), idleFrom = tonumber(head[6]),
    sequence = tonumber(string.match(head[1], '%.(%d+)')), count = call('XLEN', itemsKey(name)),
  }
  -- An append may have failed between writing its item and saving the head.
  local unsaved = itemAt(topic, topic.sequence + 1)
  if unsaved then topic.count, topic.isUnsaved = topic.count - 1, true end
  -- The stream may have been evicted on its own.
  if topic.count == 0 then topic.bytes, topic.dropped = 0, topic.newest end
  if unsaved then advance(topic, unsaved.cursor, unsaved.time, unsaved.bytes) end
  return topic
end

local function saveHead(topic)
  call('HSET', headKey(topic.name), 'cursor', topic.cursor, 'bytes', topic.bytes,
    'newest', topic.newest, 'oldest', topic.oldest, 'dropped', topic.dropped,
    'idleFrom', topic.idleFrom)
end

local function save(topic)
  local name = topic.name
  saveHead(topic)
  local expiry = topic.idleFrom + maxAge
  call('PEXPIREAT', headKey(name), expiry)
  local size = overheadOf(name)
  if topic.count > 0 then
    size = size + STREAM_OVERHEAD + topic.bytes
    call('PEXPIREAT', itemsKey(name), topic.newest + maxAge + 1)
    call('ZADD', OLDEST, topic.oldest, name)
  else
    call('ZREM', OLDEST, name)
  end
  call('ZADD', IDLE, topic.idleFrom, name)
  local counted = counter(name)
  if size ~= counted then
    if counted == 0 then call('HINCRBY', SIZES, 'overhead', overheadOf(name)) end
    call('HINCRBY', SIZES, 'total', size - counted)
    call('HSET', SIZES, name, size)
    growth = growth + size - counted
  end
  if call('PTTL', SIZES) < expiry - now then
    for _, key in ipairs(INDEX) do call('PEXPIREAT', key, expiry) end
  end
end

local function forget(name)
  local counted = counter(name)
  if counted > 0 then
    -- Zeroed first, so that it is not subtracted again if HDEL fails.
    call('HINCRBY', SIZES, name, -counted)
    call('HINCRBY', SIZES, 'overhead', -overheadOf(name))
    call('HINCRBY', SIZES, 'total', -counted)
  end
  call('HDEL', SIZES, name)
  call('ZREM', IDLE, name)
  call('ZREM', OLDEST, name)
end

local function delete(name)
  call('DEL', headKey(name), itemsKey(name))
  forget(name)
end

local function dropOldest(topic)
  -- If the trim fails, the head is true. If it succeeds, the head is known to be writable.
  saveHead(topic)
  local first = topic.sequence - topic.count + 1
  local item, second = itemAt(topic, first), itemAt(topic, first + 1)
  if item and second then
    topic.count, topic.bytes = topic.count - 1, topic.bytes - item.bytes
    topic.dropped, topic.oldest = item.time, second.time
    call('XTRIM', itemsKey(topic.name), 'MAXLEN', topic.count)
  else
    topic.count, topic.bytes, topic.dropped = 0, 0, topic.newest
    call('DEL', itemsKey(topic.name))
  end
end

local function isOverLimits(topic)
  return topic.count > 0 and
    (topic.count > maxItems or topic.bytes > maxTopicBytes or topic.oldest + maxAge <= now)
end

local function dropOldestOf(name, loaded)
  local topic = loaded or load(name)
  if not topic then return delete(name) end
  dropOldest(topic)
  save(topic)
end

-- Saves the topic within its own limits, and then brings all topics within theirs.
local function trimAndSave(topic)
  while isOverLimits(topic) do dropOldest(topic) end
  save(topic)
  while counter('total') > maxTotalBytes do
    local names = call('ZRANGE', OLDEST, 0, 1)
    -- Within one millisecond the order is by name, which must not cost us the item just added.
    local name = names[1] == topic.name and topic.count == 1 and names[2] or names[1]
    if name == '' then return end
    dropOldestOf(name, name == topic.name and topic)
  end
end

-- The three keys of the index are of use only together. If one was evicted they start afresh, and
-- each topic is counted again at its next use. The member '' keeps an empty set in being.
local function repairIndex()
  if call('EXISTS', IDLE, OLDEST, SIZES) == 3 then return end
  call('DEL', IDLE, OLDEST, SIZES)
  call('ZADD', IDLE, '+inf', '')
  call('ZADD', OLDEST, '+inf', '')
  call('HSET', SIZES, 'total', 0)
  for _, key in ipairs(INDEX) do call('PEXPIREAT', key, now + maxAge + 1000) end
end

local function create(name, index)
  delete(name)
  while counter('overhead') + overheadOf(name) > maxOverheadBytes do
    local idle = call('ZRANGEBYSCORE', IDLE, '-inf', now, 'LIMIT', 0, 1)[1]
    if not idle then
      error('FULL the topics that are being read fill their half of topics.maxTotalBytes', 0)
    end
    delete(idle)
  end
  -- Listed before it has keys, so that they are swept even if they never get their expiry.
  call('ZADD', IDLE, now, name)
  return {
    name = name, cursor = string.sub(redis.sha1hex(random .. index), 1, 16) .. '.0', sequence = 0,
    count = 0, bytes = 0, newest = 0, oldest = 0, dropped = 0, idleFrom = now,
  }
end

-- Every operation that writes begins here.
local function open(name, index)
  -- This changes nothing, but fails over maxmemory. Redis checks that only until a script's first
  -- write, and lets a DEL through, so one of those would let all the rest in.
  call('ZADD', IDLE, 'XX', '+inf', '')
  repairIndex()
  for _, idle in ipairs(call('ZRANGEBYSCORE', IDLE, '-inf', now - maxAge, 'LIMIT', 0, SWEEP_COUNT)) do
    delete(idle)
  end
  return load(name) or create(name, index)
end

local operations, grown = {}, {}

function operations.append(name, index, value, types)
  local topic = open(name, index)
  -- What a failed append left undone comes first, or each further one would add an item and fail.
  if topic.isUnsaved or isOverLimits(topic) or counter('total') > maxTotalBytes then
    trimAndSave(topic)
  end
  local sequence, time = topic.sequence + 1, math.max(now, topic.newest)
  local cursor = string.match(topic.cursor, '^[^.]+') .. '.' .. sequence .. '.' .. random
  call('XADD', itemsKey(name), sequence .. '-0',
    'cursor', cursor, 'previous', topic.cursor, 'time', time, 'types', types, 'value', value)
  isWritten, grown[name] = true, cursor
  advance(topic, cursor, time, #value + #types + ITEM_OVERHEAD)
  trimAndSave(topic)
  return { 'ok', cursor }
end

-- The cursor before the first item that was stored at 'time' or later, or nil if that is gone.
local function cursorAt(topic, time)
  if topic.newest < time then return topic.cursor end
  if topic.dropped >= time then return nil end
  local low, high = topic.sequence - topic.count + 1, topic.sequence
  while low < high do
    local middle = math.floor((low + high) / 2)
    if itemAt(topic, middle).time >= time then high = middle else low = middle + 1 end
  end
  return itemAt(topic, low).previous
end

function operations.renew(name, index, lease, ago)
  local topic = open(name, index)
  topic.idleFrom = math.max(topic.idleFrom, now + lease)
  trimAndSave(topic)
  return { 'ok', topic.cursor, ago == '' and topic.cursor or cursorAt(topic, now - ago) }
end

-- Replies with no list if the successors of 'after' may be gone.
function operations.read(name, index, after, sequence, count)
  local topic = load(name)
  if not topic then
    topic = open(name, index)
    trimAndSave(topic)
  end
  local items = {}
  if after ~= topic.cursor and topic.sequence <= tonumber(sequence) then
    return { 'ok', topic.cursor }
  end
  for next = sequence + 1, math.min(topic.sequence, sequence + count) do
    if replyBytesLeft <= 0 then break end
    local item = itemAt(topic, next)
    if not item or item.previous ~= after or item.time + maxAge <= now then
      return { 'ok', topic.cursor }
    end
    items[#items + 1] = { item.cursor, now - item.time, item.types, item.value }
    after, replyBytesLeft = item.cursor, replyBytesLeft - item.bytes
  end
  return { 'ok', topic.cursor, items }
end

-- The last two are for topic-budget.ts. They name no topic.
function operations.trim(_, _, measure, bytes, time)
  for _ = 1, MAX_TRIMMED do
    local order = measure == 'total' and OLDEST or IDLE
    local name = call('ZRANGEBYSCORE', order, '-inf', math.min(now, time), 'LIMIT', 0, 1)[1]
    if not name or counter(measure) <= tonumber(bytes) then break end
    if order == OLDEST then dropOldestOf(name) else delete(name) end
  end
  return { 'ok', '' }
end

function operations.usage()
  local function firstTime(key) return tonumber(call('ZRANGE', key, 0, 0, 'WITHSCORES')[2]) end
  local function orNone(time) return time and time < math.huge and time or -1 end
  return { 'ok', '', {
    now, math.max(0, growth), counter('total'), counter('overhead'),
    orNone(firstTime(OLDEST)), orNone(firstTime(IDLE)),
  } }
end

local replies = {}
for at = 11, #ARGV, 5 do
  isWritten = false
  local isOk, reply = pcall(operations[ARGV[at]], ARGV[at + 1], at, unpack(ARGV, at + 2, at + 4))
  if not isOk then
    reply = { isWritten and 'unsure' or 'failed', type(reply) == 'table' and reply.err or reply }
  end
  replies[#replies + 1] = reply
end
-- The items are stored even if this is refused. Readers then find them when they renew.
for name, cursor in pairs(grown) do redis.pcall(PUBLISH, channelBase .. name, cursor) end
return replies
`;
