-- Returns the jar, unless it has the version that the caller knows.

-- A master that has become a replica would give stale jars. This write changes nothing, and only
-- a replica refuses it so.
local probe = redis.pcall('HDEL', KEYS[1], '')
if type(probe) == 'table' and string.find(probe.err, 'READONLY') then
  return redis.error_reply('READONLY it is not a master')
end

if (redis.call('HGET', KEYS[1], 'version') or '') == ARGV[1] then
  return false
end
return redis.call('HGETALL', KEYS[1])
