-- KEYS are the counters, each once. ARGV[2] has the steps, which main.lua reads.
--
-- If they only take from buckets, ARGV[1] says what they come to for each key; see quick.rs. That is
-- decided here, before the rest of the script has made its functions and tables, and the reply is the
-- level at which each bucket was found. Nothing is written until the end, so a key that holds anything
-- unusual just starts the batch over.
--
-- The script runs on Lua 5.1 and 5.4. On 5.4 a product of integers would wrap, so `+ 0.0` makes one a
-- float, and `%d` refuses a fraction.
local pack, unpack_at, spread = struct.pack, struct.unpack, table.unpack or unpack
local call, format = redis.call, string.format
local HEADER_SIZE, MARKS = 50, 2 ^ 50 - 1

if ARGV[1] ~= '' then
  local KEYS = KEYS
  local levels, writes, written = call('MGET', spread(KEYS)), { false, false, false }, 0
  local alike, position, prefix, count, period, capacity, room, unit, tries, index, longest = 0, 1
  for i = 1, #KEYS do
    if alike == 0 then
      alike, prefix, count, period, capacity, room, unit, tries, index, position =
        unpack_at('<I2c18dddddI2B', ARGV[1], position)
    end
    local value, level = levels[i], 0
    if value then
      if #value ~= HEADER_SIZE then break end
      local counted, seen, blocked_until, tokens, fraction = unpack_at('<c18I8I8I8I8', value)
      if counted ~= prefix or seen > clock or tokens > capacity or fraction >= period then break end
      if blocked_until ~= 0 and (blocked_until > clock or blocked_until <= MARKS) then break end
      level = tokens * period + fraction - (clock - seen) * count
      if level < 0 then level = 0 end
    end
    levels[i], alike = level, alike - 1

    if level <= room then
      local spare = room - level
      level = level + unit + (tries > 1 and math.min(spare - spare % unit, (tries - 1) * unit) or 0)
      local fraction, millis = level % period, level / count / 1000
      if index == 0 or millis > longest then longest = millis end
      writes[written + 1] = KEYS[i]
      writes[written + 2] = pack('<c18I8I8I8I8', prefix, clock, 0, (level - fraction) / period, fraction)
      written = written + 3
      writes[written] = format('%d', longest - longest % 1 + EXPIRY_MARGIN)
      for sibling = 1, index do writes[written - 3 * sibling] = writes[written] end
    elseif tries == 0 then
      break
    end

    if i == #KEYS then
      for j = 1, written, 3 do call('SET', writes[j], writes[j + 1], 'PX', writes[j + 2]) end
      return pack('<Bd' .. ('d'):rep(i), 0, clock, spread(levels))
    end
  end
end

