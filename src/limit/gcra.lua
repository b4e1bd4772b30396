-- Takes one request from the bucket KEYS[1], on Redis' own clock.
-- ARGV: the microseconds that a request uses up, and the burst.
-- Returns 0, or the microseconds to wait.
local clock = redis.call('TIME')
local now = clock[1] * 1000000 + clock[2]
local interval, burst = tonumber(ARGV[1]), tonumber(ARGV[2])

local backlog = math.max((tonumber(redis.call('GET', KEYS[1])) or now) - now, 0)
local wait = backlog - interval * (burst - 1)
if wait > 0 then
  return math.ceil(wait)
end

-- The key lives only until the bucket is full again.
backlog = backlog + interval
redis.call('SET', KEYS[1], string.format('%.2f', now + backlog),
  'PX', string.format('%.0f', math.ceil(backlog / 1000)))
return 0
