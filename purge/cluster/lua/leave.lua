-- Gives up the lease of a node that serves nothing any more.
redis.call('ZREM', LEASES, node)
redis.call('ZREM', APPLIED, node)
settle()
save()
return 1
