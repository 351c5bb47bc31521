-- Renews a node's lease, notes how far it has got, and describes the log.
local epoch, term, id, seq, link, wantProgress = ARGV[5], ARGV[6], ARGV[7], tonumber(ARGV[8]), ARGV[9], ARGV[10]

-- Has this node applied a record that the log has lost? Then others may never
-- have seen it, and the whole fleet starts afresh.
local function lostTail()
  local tip = tonumber(head.seq)
  if seq >= tip then return seq > tip or link ~= head.link end
  if term == head.term or seq == 0 then return false end -- the reader checks the links
  local own = redis.call('XRANGE', LOG, id, id)[1]
  if own then return fields(own[2]).link ~= link end
  local first = redis.call('XRANGE', LOG, '-', '+', 'COUNT', 1)[1]
  return first ~= nil and tonumber(string.match(first[1], '%d+$')) <= seq
end

if epoch == head.epoch and lostTail() then newEpoch() end
if epoch ~= head.epoch then seq = -1 end

redis.call('ZADD', LEASES, int(now + lease), node)
redis.call('ZADD', APPLIED, int(seq), node)
settle()
save()

local reply = {head.epoch, head.term, head.id, head.link, head.mark,
  head.seq, head.done, head.live, int(now), head.hold}
if wantProgress == '1' then
  local progress = redis.call('ZRANGE', APPLIED, 0, -1, 'WITHSCORES')
  for i = 2, #progress, 2 do reply[#reply + 1] = int(tonumber(progress[i])) end
end
return reply
