-- KEYS[i] and ARGV[i] make step i, and the steps of one request are adjacent.
-- The reply is each step's outcome, then how many foreign values were replaced.
-- It runs on Lua 5.1 and 5.4. A product of integers would wrap on 5.4, so `+ 0.0` makes one a float.
local pack, unpack_at = struct.pack, struct.unpack
local VERSION, HEADER, HEADER_SIZE, STEP, OUTCOME = 1, '<Bc17I8I8I8I4I4', 50, '<BI2BBBc17I8I8I8I8I8', '<I8I8I8I8I8I4I4I4B'
local QUOTA, TAKE, LEAKY_BUCKET, HORIZON, WORD = '<BI4I4I8', 1, 3, 2 ^ 52, 2 ^ 32
local MARKS = 2 ^ 50 - 1
local values, replies = redis.call('MGET', (table.unpack or unpack)(KEYS)), {}

local function save(name, value, whole_at)
  local span = whole_at - clock
  -- Formatted here, because Redis would print a large number with an exponent.
  redis.call('SET', name, value, 'PX', string.format('%d', (span - span % 1000) / 1000 + EXPIRY_MARGIN))
end

-- The usual batch holds only takes from buckets whose levels fit one Lua number. Those are decided
-- here, before the rest of the script has made its functions and tables. Nothing is written until the
-- end, so any other step, or a refusal of one step among several, just starts the batch over.
local function quickly()
  local written, whole_ats, more, last_step, quota, cost, count, period, capacity, room = {}, {}, 0
  for i = 1, #KEYS do
    local follows = more
    if ARGV[i] ~= last_step then
      local _, action, refundable, reserve, max_wait, block, algorithm
      last_step = ARGV[i]
      more, _, _, action, refundable, quota, cost, reserve, max_wait, block = unpack_at(STEP, last_step)
      algorithm, count, capacity, period = unpack_at(QUOTA, quota)
      count, period = count + 0.0, period + 0.0
      if refundable + max_wait + block > 0 or action ~= TAKE or algorithm > LEAKY_BUCKET then return end
      if count == 0 or cost == 0 or cost > capacity or capacity * period >= HORIZON then return end
      room = math.max(capacity - cost - reserve, 0) * period
    end

    local name, level = KEYS[i], 0
    local value = written[name] or values[i]
    if value then
      if #value ~= HEADER_SIZE then return end
      local version, counted, seen, blocked_until, tokens, low, high = unpack_at(HEADER, value)
      local fraction = low + high * WORD
      if version ~= VERSION or counted ~= quota or seen > clock or blocked_until > clock then return end
      if tokens > capacity or fraction >= period or (blocked_until > 0 and blocked_until <= MARKS) then return end
      level = tokens * period + fraction - (clock - seen) * count
      if level < 0 then level = 0 end
    end

    -- `-x % d` is what x lacks of a multiple of d, so adding it rounds the quotient up.
    local retry_at = clock
    if level <= room then
      level = level + cost * period
    elseif more + follows > 0 then
      return
    else
      retry_at = clock + (level - room + (room - level) % count) / count
    end
    local whole_at, fraction = clock + (level + -level % count) / count, level % period
    local tokens = (level - fraction) / period
    if retry_at == clock then
      local low = fraction % WORD
      written[name], whole_ats[name] = pack(HEADER, VERSION, quota, clock, 0, tokens, low, (fraction - low) / WORD), whole_at
    end
    local spent = fraction > 0 and tokens + 1 or tokens
    replies[i] = pack(OUTCOME, clock, clock, retry_at, whole_at, 0, capacity, spent < capacity and capacity - spent or 0, spent, 0)
  end
  for name, value in pairs(written) do save(name, value, whole_ats[name]) end
  return table.concat(replies) .. '\0\0\0\0'
end

local reply = quickly()
if reply then return reply end
