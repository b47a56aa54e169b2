-- Any batch.
local steps, states, by_bytes, by_name, foreign, from = {}, {}, {}, {}, 0, 1

for i = 1, #KEYS do
  local name, bytes = KEYS[i], ARGV[i]
  local step = by_bytes[bytes]
  if not step then
    local more, group, index, action, flag, quota, cost, a, b, block, c = unpack_at(STEP, bytes)
    step = {
      more = more == 1, group = group, index = index, action = action, quota = quota_of(quota),
      cost = cost, block = block, reserve = a, max_wait = b, longest_block = c, refundable = flag == 1,
      charged_at = a, whole_at = b, mark = c, others_may_wait = flag == 1,
    }
    by_bytes[bytes] = step
  end

  local s = by_name[name]
  if not s then
    -- MGET reads a key of another type as missing, and SET replaces it.
    s = values[i] and decode(values[i])
    if not s then
      s = new_state(step.quota)
      if values[i] then foreign, s.changed = foreign + 1, true end
    end
    by_name[name] = s
  end

  steps[i], states[i] = step, s
  if not step.more then
    settle(steps, states, from, i)
    from = i + 1
  end
end

-- Nothing is written until everything is decided, and each key once. A full Redis refuses only a
-- script's first write, so a batch is stored whole or not at all.
for i = 1, #KEYS do
  local s = states[i]
  if s.changed then
    s.changed = false
    local expires = needed_until(s)
    if expires > clock then
      save(KEYS[i], encode(s), expires)
    elseif values[i] then
      redis.call('DEL', KEYS[i])
    end
  end
end

replies[#KEYS + 1] = pack('<I4', foreign)
return table.concat(replies)
