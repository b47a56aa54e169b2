-- All of one request's charges, decided together. Mirrors store/settle.rs and algorithm/slot.rs.
local TAKE, SPEND, REFUND, INSPECT, PAUSE, RESET, CREDIT, RENEW, BAN_FOR = 1, 2, 3, 4, 5, 6, 7, 8, 9
local NO_EDGES, OUTCOME, replies = {}, '<ddddddddI4B', {}
local BLOCKED, CANNOT_FIT, LACKS_EDGES, DROPPED, MISPLACED = 1, 2, 4, 8, 16
local NEVER, GOLDEN_SECTION = math.huge, 695844410374403

local function shorten_block(s, step, fits_at)
  local longest = step.longest_block
  local ends = longest == 0 and 0 or max(fits_at, s.seen + longest)
  if s.blocked_until > s.seen and ends < s.blocked_until and not s.banned then
    s.blocked_until, s.changed = ends, true
  end
end

local function charge(s, at, cost, refundable)
  local q, now = s.quota, s.seen
  q.meter.charge(s, q, at, cost < q.most and cost or q.most)
  if refundable and q.algorithm <= LEAKY_BUCKET and s.mark == 0 and s.blocked_until <= now then
    local _, start = muldiv(now, GOLDEN_SECTION, MARKS)
    s.mark, s.blocked_until = start + 1, 0
  end
end

-- For a bucket that was to be whole at `before`.
local function move_mark(s, before)
  if s.mark == 0 then return end
  s.mark = (s.mark - 1 + max(before - s.quota.meter.earliest(s, s.quota, 0), 0) % MARKS) % MARKS + 1
end

-- Mirrors `State::refund` and store/mark.rs.
local function refund(s, step)
  local q, now, due = s.quota, s.seen, step.whole_at
  local meter = q.meter
  if q.period ~= step.quota.period and (q.algorithm ~= SLIDING_LOG or due <= now) then return end
  local before = meter.earliest(s, q, 0)
  if step.mark > 0 and (s.mark > 0 or before ~= due) then
    due = s.mark == 0 and 0 or max(due - (s.mark + MARKS - step.mark) % MARKS, 0)
  end
  local is_lost = step.mark == 0 and step.charged_at <= now and before ~= step.whole_at
    or step.others_may_wait and q.count > step.quota.count
  if is_lost and q.algorithm <= LEAKY_BUCKET then due = 0 end
  local give_back = step.others_may_wait and meter.cancel or meter.refund
  give_back(s, q, min(step.cost, q.most), step.charged_at, due, q.algorithm == step.quota.algorithm and step.dropped)
  if before > due then move_mark(s, before) end
  local caused_block = step.block > 0 and not s.banned and step.whole_at + step.block > s.blocked_until
  if caused_block and s.blocked_until > now and meter.front(s) <= now and meter.spent(s, q) < q.capacity then
    s.blocked_until = 0
  end
end

-- When `cost` could go if the key were not blocked, and from when a shaper's queue has room for it.
local function find_slot(step, s, cost)
  local q = step.quota
  if step.is_soft or cost == 0 and q.capacity > 0 then return s.seen, 0 end
  if q.capacity == 0 or cost > q.capacity then return NEVER, 0 end
  local room, earliest = q.capacity - cost - step.reserve, q.meter.earliest
  room = (room > 0 and room or 0) + step.overdraft
  if step.max_wait > 0 and q.algorithm == LEAKY_BUCKET then
    return earliest(s, q, step.overdraft), earliest(s, q, room + 1)
  end
  return earliest(s, q, room), 0
end

-- Puts a state under the step's quota, and returns when the step could go and from when it could be accepted.
local function prepare(step, s, now)
  local q, action, cost = step.quota, step.action, step.cost
  if action == INSPECT then return now, now end
  edges = step.edges
  if s.vacant or action == RESET then s.vacant = action == RESET end
  local is_idle = action ~= TAKE and action ~= BAN_FOR and not s.shelved
    and (s.banned and s.quota.meter.earliest(s, s.quota, 0) or whole_at(s)) <= now
  if action == TAKE or is_idle then adopt(s, q) end

  if action == TAKE then
    if s.blocked_until > now then shorten_block(s, step, (find_slot(step, s, 1))) end
    local at, queue_opens = find_slot(step, s, cost)
    if s.banned and cost > 0 then
      at = max(at - step.max_wait, queue_opens, s.blocked_until)
      return at, at
    end
    if at == NEVER or cost == 0 or step.is_soft then return at, at end
    if at < s.blocked_until then at = s.blocked_until end
    return at, at - step.max_wait > queue_opens and at - step.max_wait or queue_opens
  end

  local counted = s.quota
  if counted.period ~= q.period then edges = NO_EDGES end
  if action == SPEND then
    charge(s, counted.meter.front(s), cost, step.refundable)
  elseif action == CREDIT then
    local before = counted.meter.earliest(s, counted, 0)
    counted.meter.credit(s, counted, min(cost, counted.most))
    move_mark(s, before)
  elseif action == REFUND then
    refund(s, step)
  elseif action == RENEW then
    refund(s, step)
    charge(s, counted.meter.front(s), cost, false)
  elseif action == PAUSE then
    s.blocked_until = max(s.blocked_until, now + step.block)
  elseif action == BAN_FOR then
    ban(s, now + step.block, now)
  else
    s.blocked_until, s.banned, s.shelved = 0, nil, false
    clear(s, q, now)
  end
  s.changed = true
  return now, now
end

-- Where a state stands under its own quota.
local function outcome(step, s, at, retry_at, dropped)
  local q = s.quota
  local now, meter, remaining, flags = s.seen, q.meter, 0, 0
  local spent = meter.spent(s, q)
  if spent < q.capacity and meter.front(s) > now then spent = q.capacity end
  if s.blocked_until > now then
    flags = BLOCKED
  else
    remaining = q.capacity - spent
    if remaining < 0 then remaining = 0 end
  end
  if retry_at == NEVER then retry_at, flags = 0, flags + CANNOT_FIT end
  if dropped then flags = flags + DROPPED end
  local banned = s.banned and math.ceil((s.blocked_until - now) / 1000000) or 0
  local reply =
    pack(OUTCOME, now, at, retry_at, whole_at(s), dropped or s.mark, q.capacity, remaining, spent, banned, flags)
  return step.action == INSPECT and reply .. q.bytes or reply
end

-- Refuses one step, or charges it at its slot `at` if the request `is_due` to be charged there.
local function conclude(step, s, at, opens, is_due)
  local now = s.seen
  local charged_at, retry_at, dropped = now, now, false
  if opens > now then
    if step.block > 0 and opens ~= NEVER and s.blocked_until <= now then
      s.blocked_until, s.changed = max((find_slot(step, s, 1)), now + step.block), true
      opens = max(opens, s.blocked_until - step.max_wait)
    end
    retry_at = opens
  elseif is_due and step.action == TAKE and step.cost > 0 then
    edges = step.edges
    local dropped_by = at > now and s.quota.meter.dropped_by
    dropped = dropped_by and dropped_by(s, s.quota, at)
    charge(s, step.is_soft and s.quota.meter.front(s) or at, step.cost, step.refundable)
    charged_at, s.changed = at, true
  end
  if s.mark > 0 then drop_idle_mark(s) end
  -- For a later request in this batch.
  if s.changed then s.last_spent = s.quota.last_spent(s) end
  return outcome(step, s, charged_at, retry_at, dropped)
end

-- Decides steps `from` to `to`, and puts their outcomes in `replies`. False if they only looked.
local function decide(steps, states, from, to)
  local now = clock
  for i = from, to do
    local s = states[i]
    if s.seen > now and s.seen - clock <= min(s.quota.period, 1000000) then now = s.seen end
  end
  local looking = true
  for i = from, to do
    local step = steps[i]
    advance(states[i], now)
    looking = looking and (step.action == INSPECT or step.action == TAKE and step.cost == 0)
  end

  if looking then
    for i = from, to do
      local step, s = steps[i], copy_of(states[i])
      edges = step.edges
      if step.action == TAKE or needed_until(s) <= now then adopt(s, step.quota) end
      if step.action == TAKE then shorten_block(s, step, now) end
      local is_shut = step.action == TAKE and step.quota.capacity == 0 and not step.is_soft
      replies[i] = outcome(step, s, now, is_shut and NEVER or now)
    end
    return false
  end

  if from == to then
    local at, opens = prepare(steps[from], states[from], now)
    replies[from] = conclude(steps[from], states[from], at, opens, true)
    return true
  end

  -- `waits` has, for each group, the first step that the request waits for. Mirrors `Step::precedes`.
  local ats, openings, waits, admitted = {}, {}, {}, true
  for i = from, to do
    local step = steps[i]
    ats[i], openings[i] = prepare(step, states[i], now)
    admitted = admitted and openings[i] <= now
    local first = waits[step.group]
    if ats[i] > now and (not first or step.quota.period > steps[first].quota.period) then waits[step.group] = i end
  end
  for i = from, to do
    local first, period = waits[steps[i].group], steps[i].quota.period
    local waited = first and steps[first].quota.period
    local put_off = first and (waited > period or waited == period and first < i)
    if admitted and put_off and steps[i].action == TAKE and steps[i].cost > 0 then states[i].changed = true end
    replies[i] = conclude(steps[i], states[i], ats[i], openings[i], admitted and not put_off)
  end
  return true
end
