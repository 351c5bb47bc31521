-- Returns the URL's token, the next step, and the resource's Vary or its values.
local TOKEN, ENTRIES, LEASE = KEYS[1], KEYS[2], KEYS[3]
local id, tokenLife, leaseLife, vary, seen = ARGV[1], ARGV[2], ARGV[3], ARGV[4], ARGV[5]

-- A restart or failover may have undone the deletion of a token, so a token
-- holds only under the replication ID that it was made under.
local server = string.match(redis.call('INFO', 'replication'), 'master_replid:(%x+)')
local token = redis.call('GET', TOKEN)
if not token or string.sub(token, 1, #server) ~= server then
  token = server .. id
  redis.call('SET', TOKEN, token, 'PX', tokenLife)
end

local head = redis.call('HMGET', ENTRIES, 'token', 'vary')
if head[1] == token and head[2] then
  if head[2] ~= vary then return {token, 'vary', head[2]} end
  local reply = {token, 'values'}
  for i = 6, #ARGV do
    local value = redis.call('HGET', ENTRIES, ARGV[i])
    if value and not string.find(seen, string.sub(value, 1, 8), 1, true) then reply[#reply + 1] = value end
  end
  if #reply > 2 then return reply end
end

if leaseLife == '0' then return {token, 'fetch'} end
if redis.call('SET', LEASE, id, 'NX', 'PX', leaseLife) then return {token, 'leased'} end
return {token, redis.call('GET', LEASE) == 'unshared' and 'fetch' or 'wait'}
