-- Appends one record and trims the log to its size.
local upto, purges, maxBytes = ARGV[5], ARGV[6], tonumber(ARGV[7])

local function append()
  local seq = int(head.seq + 1)
  local id = int(math.max(now, millis(head.id))) .. '-' .. seq
  local link = digest(head.link .. id .. node .. upto)
  local added = redis.pcall('XADD', LOG, id, 'v', '1', 'prev', head.link, 'link', link,
    'offset', head.bytes, 'node', node, 'upto', upto, 'purges', purges)
  if type(added) == 'table' then return added end
  set('id', id)
  set('seq', seq)
  set('link', link)
  -- The charge for each record bounds their number too.
  set('bytes', int(head.bytes + #purges + 256))
end

local failure = append()
if failure and string.find(failure.err, 'equal or smaller', 1, true) then
  newEpoch() -- the log is not the one that the head describes
  failure = append()
end
if failure then
  save()
  return failure
end

local floor, trimmed = head.bytes - maxBytes, tonumber(head.trimmed)
while trimmed < floor do
  local oldest
  for _, entry in ipairs(redis.call('XRANGE', LOG, '-', '+', 'COUNT', 16)) do
    oldest = entry[1]
    trimmed = tonumber(fields(entry[2]).offset) or trimmed
    if trimmed >= floor then break end
  end
  if not oldest or redis.call('XTRIM', LOG, 'MINID', oldest) == 0 then break end
end
set('trimmed', int(trimmed))
save()
return 1
