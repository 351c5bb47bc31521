-- Starts every script: loads the head and finds out what Redis has forgotten.
local HEAD, LOG, LEASES, APPLIED, MARKS = KEYS[1], KEYS[2], KEYS[3], KEYS[4], KEYS[5]
local node, lease, retention, configEpoch = ARGV[1], tonumber(ARGV[2]), tonumber(ARGV[3]), ARGV[4]

local function int(n) return string.format('%.0f', n) end
local function digest(text) return string.sub(redis.sha1hex(text), 1, 20) end
local function fields(list)
  local map = {}
  for i = 1, #list, 2 do map[list[i]] = list[i + 1] end
  return map
end
local function millis(id) return tonumber(string.match(id, '^%d+')) end

local clock = redis.call('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)

-- The replication ID changes with every restart and every promotion.
local info = redis.pcall('INFO', 'replication')
local server = type(info) == 'string' and string.match(info, 'master_replid:(%x+)')
if not server then
  return redis.error_reply('ERR respcache needs INFO replication to notice a failover; grant its user +info')
end

local head = fields(redis.call('HGETALL', HEAD))
if head.v and head.v ~= '1' then
  return redis.error_reply('ERR the namespace holds data in a newer format; upgrade this node or use another namespace')
end

-- Trimming comes first. A Redis at its maxmemory allows that, and then lets the
-- script finish, so the fleet goes on purging within the log's own bound.
redis.call('XTRIM', LOG, 'MINID', int(math.max(0, now - retention)))

local changes = {}
local function set(name, value)
  if head[name] == value then return end
  head[name] = value
  changes[#changes + 1] = name
  changes[#changes + 1] = value
end
local function save()
  if #changes > 0 then redis.call('HSET', HEAD, unpack(changes)) end
end

-- Nodes may be serving under leases that this server does not know of. Nothing
-- is confirmed until those have run out.
local function forgetLeases()
  redis.call('DEL', LEASES, APPLIED, MARKS)
  set('hold', int(now + lease))
  set('live', '0')
  set('done', '-1')
  set('mark', '0-0')
end

local function newTerm()
  set('term', digest(server .. node .. clock[1] .. clock[2]))
  forgetLeases()
end

local function newEpoch()
  redis.call('DEL', LOG)
  newTerm()
  set('v', '1')
  set('epoch', head.term)
  set('id', '0-0')
  set('seq', '0')
  set('link', head.epoch)
  set('bytes', '0')
  set('trimmed', '0')
end

-- Names this run of Redis and how much it has copied from other servers, along
-- with a replication ID, which older nodes change in the head without this.
local function process(replicationID)
  local run = string.match(redis.call('INFO', 'server'), 'run_id:(%x+)')
  local copied = string.match(redis.call('INFO', 'stats'), 'total_net_repl_input_bytes:(%d+)')
  return run and replicationID .. ' ' .. run .. ' ' .. (copied or '')
end

-- A primary also takes a new replication ID when its first replica or backup
-- connects, and some time after the last has left. That loses nothing. Only a
-- promotion keeps the old ID as the second.
local function samePrimary()
  if configEpoch ~= '' and head.config and head.config ~= configEpoch then
    return false -- sentinels can return to a server that they never got to demote
  end
  return head.server == server or
    head.process and string.find(info, 'master_replid2:0+%s') and head.process == process(head.server or '')
end

local whole = true
for _, name in ipairs({'v', 'epoch', 'term', 'id', 'seq', 'link', 'bytes', 'trimmed', 'hold', 'live', 'done', 'mark'}) do
  whole = whole and head[name] ~= nil
end
if not whole then
  newEpoch()
elseif not samePrimary() then
  newTerm()
elseif redis.call('ZCARD', LEASES) ~= tonumber(head.live) or redis.call('ZCARD', APPLIED) ~= tonumber(head.live) then
  forgetLeases() -- one key was evicted or deleted
end
set('server', server)
if string.sub(head.process or '', 1, #server) ~= server then set('process', process(server) or server) end
if configEpoch ~= '' then set('config', configEpoch) end

-- Nothing lasts longer than a lease, so a later time means that the clock was set back.
if tonumber(head.hold) > now + lease then set('hold', int(now + lease)) end
for _, holder in ipairs(redis.call('ZRANGEBYSCORE', LEASES, '(' .. int(now + lease), '+inf')) do
  redis.call('ZADD', LEASES, int(now + lease), holder)
end

-- Drops expired leases, and publishes how far all the other nodes have got.
local function settle()
  for _, gone in ipairs(redis.call('ZRANGEBYSCORE', LEASES, '-inf', '(' .. int(now))) do
    redis.call('ZREM', LEASES, gone)
    redis.call('ZREM', APPLIED, gone)
  end
  set('live', int(redis.call('ZCARD', LEASES)))
  local slowest = redis.call('ZRANGE', APPLIED, 0, 0, 'WITHSCORES')[2]
  if slowest and now > tonumber(head.hold) and tonumber(slowest) > tonumber(head.done) then
    set('done', int(tonumber(slowest)))
    set('mark', redis.call('XADD', MARKS, 'MAXLEN', 1, '*',
      'epoch', head.epoch, 'term', head.term, 'seq', head.done, 'live', head.live))
  end
end
