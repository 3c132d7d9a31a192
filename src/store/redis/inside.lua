
-- Notes a jar among those inside its owner's, each of which is scored by when it expires. This runs
-- after write.lua with that script's arguments, or alone with the first six of them.
local inside = KEYS[#KEYS]
local new, member = ARGV[2], ARGV[4]
local now, lifetime = tonumber(ARGV[5]), tonumber(ARGV[6])

redis.call('ZADD', inside, new == '' and 0 or lifetime and now + lifetime or 'inf', member)
local last = redis.call('ZRANGE', inside, -1, -1, 'WITHSCORES')[2]
if last == 'inf' then
  redis.call('PERSIST', inside)
elseif tonumber(last) > now then
  redis.call('PEXPIRE', inside, string.format('%.0f', last - now))
end
-- This comes last, since a cluster that is moving the slot refuses calls on a key that has gone.
redis.call('ZREMRANGEBYSCORE', inside, 0, ARGV[5])
