-- Any batch. The steps of one request are adjacent, and each starts with its key's index and its size.
-- The reply is each step's outcome, then how many foreign values were replaced.
local STEP = '<BI2BBBc17I4I8I8I8I8I8'
local values, batch, position = call('MGET', spread(KEYS)), ARGV[2], 1
local steps, states, by_bytes, by_key, foreign, from, has_edges = {}, {}, {}, {}, 0, 1, false
local has_siblings, is_misplaced = false, false

-- Each step's edges must reach from now to the longest wait that the request accepts, and to any slot
-- that others have booked. If one's do not, this gives that last instant.
local function lacks_edges(from, to)
  local last = clock
  for i = from, to do
    local s = states[i]
    last = max(last, s.quota.meter.front(s), s.shelved and s.shelved.quota.meter.front(s.shelved) or 0)
    if steps[i].action == TAKE then last = max(last, clock + steps[i].max_wait) end
  end
  last = min(last, clock + MAX_PERIOD)
  for i = from, to do
    local list = steps[i].edges
    if #list > 1 and (clock < list[1] or last >= list[#list]) then return last end
  end
end

while position < #batch do
  local i, key, size, start = #steps + 1, unpack_at('<I2I4', batch, position)
  position = start + size
  local bytes = batch:sub(start, position - 1)
  local step = by_bytes[bytes]
  if not step then
    local more, group, index, action, flag, quota, overdraft, cost, a, b, block, c, after = unpack_at(STEP, bytes)
    step = {
      more = more == 1, group = group, index = index, action = action, quota = quota_of(quota), cost = cost,
      block = block, edges = NO_EDGES, reserve = a, max_wait = b, longest_block = c, overdraft = overdraft,
      refundable = flag % 2 == 1, is_soft = flag >= 2,
    }
    if action == REFUND or action == RENEW then
      step.charged_at, step.whole_at, step.others_may_wait = a, b, flag % 2 == 1
      step.mark, step.dropped = flag < 2 and c or 0, flag >= 2 and c
    end
    if after < #bytes then
      step.edges, has_edges = {}, true
      for at = after, #bytes, 8 do step.edges[#step.edges + 1] = unpack_at('<I8', bytes, at) end
    end
    by_bytes[bytes] = step
  end

  local s = by_key[key]
  if not s then
    -- MGET reads a key of another type as missing, and SET replaces it.
    s = values[key] and decode(values[key])
    if not s then
      s = new_state(step.quota)
      if values[key] then foreign, s.changed = foreign + 1, true end
    end
    by_key[key] = s
  end

  steps[i], states[i] = step, s
  if step.index > 0 then has_siblings = true end
  if s.vacant and step.index > 0 or s.quota ~= step.quota and not s.vacant and s.quota.period ~= step.quota.period then
    is_misplaced = is_misplaced or may_lie_elsewhere(steps, states, i)
  end
  if not step.more then
    local reach = has_edges and lacks_edges(from, i)
    if reach then
      for j = from, i do replies[j] = pack(OUTCOME, clock, reach, 0, 0, 0, 0, 0, 0, 0, LACKS_EDGES) end
    elseif not is_misplaced then
      decide(steps, states, from, i)
    elseif not decide_by_period(steps, states, from, i) then
      for j = from, i do replies[j] = pack(OUTCOME, 0, 0, 0, 0, 0, 0, 0, 0, 0, MISPLACED) end
    end
    is_misplaced = false
    from = i + 1
  end
end

-- Siblings expire together, so when one changes all are written.
local last = has_siblings and #steps or 0
while last > 0 do
  local first, ends, changed = last - steps[last].index, 0, false
  if first < 1 then first = 1 end
  for i = first, last do changed = changed or states[i].changed or states[i].moved end
  for i = first, changed and first < last and last or 0 do
    local own = states[i].kept_until or needed_until(states[i])
    if own > ends then ends = own end
  end
  for i = first, ends > 0 and last or 0 do states[i].kept_until = not states[i].vacant and ends end
  last = first - 1
end

-- Nothing is written until everything is decided, and each key once. A full Redis refuses only a
-- script's first write, so a batch is stored whole or not at all.
for i = 1, #KEYS do
  local s = by_key[i]
  if s.changed or s.moved or s.kept_until then
    local span = (s.kept_until or needed_until(s)) - clock
    if span > 0 and not s.vacant then
      -- Formatted here, because Redis would print a large number with an exponent.
      local millis = format('%d', (span - span % 1000) / 1000 + EXPIRY_MARGIN)
      call('SET', KEYS[i], encode(s), 'PX', millis)
    elseif values[i] then
      call('DEL', KEYS[i])
    end
  end
end

return '\1' .. table.concat(replies) .. pack('<I4', foreign)
