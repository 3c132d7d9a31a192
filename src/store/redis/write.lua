-- Applies changes to a jar if it still has the version that they were made on, else returns the jar.
local jar = KEYS[1]
local old, new, used, lifetime = ARGV[1], ARGV[2], ARGV[3], tonumber(ARGV[6])

local version = redis.call('HGET', jar, 'version') or ''
if version == new then
  -- This very call has been made before, and its answer was lost. A write gives WAIT its mark.
  if new ~= '' then redis.call('HSET', jar, 'version', new) end
  return false
elseif version ~= old then
  return redis.call('HGETALL', jar)
end

if new == '' then
  redis.call('DEL', jar)
else
  redis.call('HSET', jar, 'version', new, 'used', used, 'idle', ARGV[7])
  for i = 8, #ARGV, 2 do
    redis.call('HDEL', jar, 'cookie:' .. ARGV[i], 'access:' .. ARGV[i])
    if ARGV[i + 1] ~= '' then
      redis.call('HSET', jar, 'cookie:' .. ARGV[i], ARGV[i + 1])
    end
  end
  if lifetime then redis.call('PEXPIRE', jar, ARGV[6]) else redis.call('PERSIST', jar) end
end
