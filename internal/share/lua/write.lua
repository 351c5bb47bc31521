-- Ends a lease, and stores a value unless its URL was invalidated during the fetch.
local TOKEN, ENTRIES, LEASE = KEYS[1], KEYS[2], KEYS[3]
local id, unsharedLife, token, vary, variant, value, life = ARGV[1], ARGV[2], ARGV[3], ARGV[4], ARGV[5], ARGV[6], tonumber(ARGV[7])
local maxVariants = 64

local stored = 0
if value ~= '' and redis.call('GET', TOKEN) == token then
  local head = redis.call('HMGET', ENTRIES, 'token', 'vary')
  if head[1] ~= token or head[2] ~= vary or
    redis.call('HLEN', ENTRIES) >= maxVariants + 2 and redis.call('HEXISTS', ENTRIES, variant) == 0 then
    redis.call('DEL', ENTRIES)
  end
  redis.call('HSET', ENTRIES, 'token', token, 'vary', vary, variant, value)
  for _, key in ipairs({ENTRIES, TOKEN}) do
    if redis.call('PTTL', key) < life then redis.call('PEXPIRE', key, ARGV[7]) end
  end
  stored = 1
end

if redis.call('GET', LEASE) == id then
  if unsharedLife == '0' then redis.call('DEL', LEASE) else redis.call('SET', LEASE, 'unshared', 'PX', unsharedLife) end
end
return stored
