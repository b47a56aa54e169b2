-- All of one request's charges, decided together. Mirrors store/settle.rs and algorithm/slot.rs.
local SPEND, REFUND, CANCEL, PAUSE = 2, 3, 4, 5
local BLOCKED, CANNOT_FIT, NEVER = 1, 2, math.huge

-- A look moves the states only within `states`. A request moves them to other keys.
local function follow_periods(steps, states, from, to, looking)
  local function counts(s, step) return counts_under(s, step.quota.period) end
  for i = from, to do
    local step, s = steps[i], states[i]
    if (looking or step.action == TAKE and step.cost > 0) and not counts(s, step) then
      local first = max(i - step.index, from)
      for j = first, to do
        local other = states[j]
        if steps[j].index ~= j - first then break end
        if counts(other, step) and not counts(other, steps[j]) then
          if looking then
            states[i], states[j] = other, s
          else
            for field, value in pairs(s) do s[field], other[field] = other[field], value end
            s.changed, other.changed = true, true
          end
          break
        end
      end
    end
  end
end

-- Puts a state under the step's quota, and returns when the step could go and from when it could be accepted.
local function prepare(step, s, now)
  local q, action, cost = step.quota, step.action, step.cost
  if s.quota ~= q and ((action == TAKE and cost > 0) or needed_until(s) <= now) then adopt(s, q) end

  if action == TAKE then
    local capacity, meter = q.capacity, q.meter
    if capacity == 0 or cost > capacity then return NEVER, NEVER end
    if cost == 0 then return now, now end
    local room, max_wait = capacity - cost - step.reserve, step.max_wait
    if room < 0 then room = 0 end
    local at, queue_opens
    if max_wait > 0 and q.algorithm == LEAKY_BUCKET then
      at, queue_opens = meter.earliest(s, q, 0), meter.earliest(s, q, room + 1)
    else
      at, queue_opens = meter.earliest(s, q, room), 0
    end
    if at < s.blocked_until then at = s.blocked_until end
    return at, at - max_wait > queue_opens and at - max_wait or queue_opens
  end

  local counted = s.quota
  local meter = counted.meter
  if action == SPEND then
    meter.charge(s, counted, meter.front(s), cost)
  elseif action == REFUND or action == CANCEL then
    local give_back = action == CANCEL and meter.cancel or meter.refund
    give_back(s, counted, cost, step.charged_at, step.whole_at)
  elseif action == PAUSE then
    s.blocked_until = max(s.blocked_until, now + step.block)
  else
    s.blocked_until, s.shelved = 0, false
    clear(s, q)
  end
  s.changed = true
  return now, now
end

local function outcome(s, q, at, retry_at)
  if s.quota ~= q then
    s = copy_of(s)
    adopt(s, q)
  end
  local now, meter, remaining, flags = s.seen, q.meter, 0, 0
  if s.blocked_until > now then
    flags = BLOCKED
  elseif meter.front(s) <= now then
    remaining = q.capacity - meter.spent(s, q)
    if remaining < 0 then remaining = 0 end
  end
  if retry_at == NEVER then retry_at, flags = 0, flags + CANNOT_FIT end
  return pack(OUTCOME, now, at, retry_at, whole_at(s), remaining, flags)
end

-- Refuses or charges one step, whose slot is `at`, for a request that is released at `release`.
local function conclude(step, s, at, opens, release, admitted)
  local q, now = step.quota, s.seen
  if at > release then
    if step.block > 0 and opens ~= NEVER and s.blocked_until <= now then
      s.blocked_until, s.changed = max(at, now + step.block), true
      opens = max(opens, s.blocked_until - step.max_wait)
    end
    return outcome(s, q, now, opens)
  elseif admitted and step.action == TAKE and step.cost > 0 then
    q.meter.charge(s, q, release, step.cost)
    s.changed = true
    return outcome(s, q, release, now)
  end
  return outcome(s, q, now, now)
end

-- Settles steps `from` to `to`, and puts their outcomes in `replies`.
local function settle(steps, states, from, to)
  local now = clock
  for i = from, to do
    local s = states[i]
    if s.seen > now and s.seen - clock <= min(s.quota.period, 1000000) then now = s.seen end
  end
  local looking = true
  for i = from, to do
    local step = steps[i]
    advance(states[i], now)
    looking = looking and step.action == TAKE and step.cost == 0 and step.quota.capacity > 0
  end

  if looking then
    local view = {}
    for i = from, to do view[i] = states[i] end
    follow_periods(steps, view, from, to, true)
    for i = from, to do replies[i] = outcome(view[i], steps[i].quota, now, now) end
    return
  end

  if from == to then
    local at, opens = prepare(steps[from], states[from], now)
    replies[from] = conclude(steps[from], states[from], at, opens, opens <= now and at or now, true)
    return
  end

  follow_periods(steps, states, from, to)
  local ats, openings, releases, admitted = {}, {}, {}, true
  for i = from, to do
    local group = steps[i].group
    ats[i], openings[i] = prepare(steps[i], states[i], now)
    releases[group] = max(releases[group] or now, openings[i] <= now and ats[i] or now)
  end
  for i = from, to do
    admitted = admitted and ats[i] <= releases[steps[i].group]
  end
  for i = from, to do
    replies[i] = conclude(steps[i], states[i], ats[i], openings[i], releases[steps[i].group], admitted)
  end
end
