-- Takes one request from each bucket in KEYS, in turn and on Redis' own clock. It stops at the
-- first that is empty.
-- ARGV, for each bucket: the microseconds that a request uses up, and the burst.
-- Returns the number of the empty bucket and the microseconds to wait, or two zeros.
local clock = redis.call('TIME')
local now = clock[1] * 1000000 + clock[2]

for number, key in ipairs(KEYS) do
  local interval, burst = tonumber(ARGV[2 * number - 1]), tonumber(ARGV[2 * number])
  local backlog = math.max((tonumber(redis.call('GET', key)) or now) - now, 0)
  local wait = backlog - interval * (burst - 1)
  if wait > 0 then
    return { number, math.ceil(wait) }
  end

  -- The key lives only until the bucket is full again.
  backlog = backlog + interval
  redis.call('SET', key, string.format('%.2f', now + backlog),
    'PX', string.format('%.0f', math.ceil(backlog / 1000)))
end
return { 0, 0 }
