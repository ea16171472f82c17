-- Runs before each script that records a nonce or a sequence number, in the same atomic step.
-- Its key and its two arguments come after the script's own.
local call, guard = redis.call, table.remove(KEYS)
local seen, has_info = tonumber(table.remove(ARGV)), table.remove(ARGV) == '1'
local time = call('TIME')
local now = time[1] * 1e6 + time[2]

-- A restart and a promotion each give a server a new replication id. A user without INFO goes by where the server's
-- interpreter lies in memory, which differs from one process to the next.
local info = has_info and redis.pcall('INFO', 'replication')
local history, process = type(info) == 'string' and info:match('master_replid:(%x+)'), tostring(redis)
local held = call('HMGET', guard, 'history', 'process', 'since', 'count')
local since, count = tonumber(held[3]), tonumber(held[4])
local is_same_server = history and held[1] == history or not history and held[2] == process

-- The count starts at the time, and no call takes less than a microsecond, so it falls only if the data goes back.
local is_lost = not (since and count and is_same_server) or count < seen
if is_lost then
  since, count = math.max(now, (since or 0) + 1), math.max(now, seen)
  call('HSET', guard, 'history', history or '', 'process', process, 'since', since, 'count', count)
else
  count = call('HINCRBY', guard, 'count', 1)
end
local function answer(result)
  return { { since, now, count, is_lost and 1 or 0, history and 1 or 0 }, result }
end
