-- Finding each quota's count by its period. Mirrors store/siblings.rs.
local SIBLINGS = 8

local function needs_its_period(step)
  return step.action ~= INSPECT and step.action ~= BAN_FOR and step.action ~= RESET
end

-- For a step whose counter is empty, or holds another period.
local function may_lie_elsewhere(steps, states, i)
  local step, found = steps[i], not states[i].vacant
  for j = max(i - step.index, 1), i - 1 do
    local s = states[j]
    found = found or steps[j].action == INSPECT and not s.vacant and s.quota.period <= step.quota.period
  end
  return found and needs_its_period(step)
end

-- Decides on the state of each step's own period. False unless there is a step for every sibling.
-- Its helpers are inside it, so that Redis makes them only when a key's quotas have changed.
local function decide_by_period(steps, stored, from, to)
  for i = from, to do
    if steps[i].index ~= (i - from) % SIBLINGS or steps[to].index ~= SIBLINGS - 1 then return false end
  end

  local function fill(counter, s)
    counter.vacant, counter.bytes, counter.banned = nil, nil, nil
    for field, value in pairs(s) do counter[field] = value end
    counter.moved = true
  end

  local function set_ban(s, ends)
    ban(s, ends, clock)
    s.bytes = s.bytes and encode_one(s)
  end

  local function can_shelve(host, s)
    return not host.shelved and host.quota.period < s.quota.period
  end

  -- For each step from `first` to `last`, a counter's position, or less than 0 for that counter's shelf.
  local function find(steps, stored, first, last)
    local places, taken = {}, {}
    local function pass(is_it, place)
      for own = first, last do
        local step = steps[own]
        for j = first - 1, needs_its_period(step) and not places[own] and last or -1 do
          local at = j < first and own or j
          if is_it(stored[at], step.quota.period, at) then
            places[own] = place and place(step, at) or at
            taken[places[own]] = true
            break
          end
        end
      end
    end
    pass(function(s, period, at) return s.quota.period == period and not s.vacant and not taken[at] end)
    pass(function(s, period) return s.shelved and s.shelved.quota.period == period end,
      function(step, at) return step.action == TAKE and not taken[at] and at or -at end)
    pass(function(_, _, at) return not taken[at] end)
    return places, taken
  end

  local function put_in_order(found, stored, first, places, taken)
    local last, spares, in_use, used = first + SIBLINGS - 1, {}, {}, first - 1
    while places[used + 1] do
      used = used + 1
      in_use[found[used].quota.period] = true
    end
    local function keep(s)
      if s and needed_until(s) > clock and not in_use[s.quota.period] then spares[#spares + 1] = s end
    end
    for at = first, last do
      if not taken[at] then
        local s = copy_of(stored[at])
        s.shelved = false
        if s.banned then set_ban(s, 0) end
        keep(not taken[-at] and stored[at].shelved)
        keep(s)
      end
    end
    table.sort(spares, function(a, b)
      local a_until, b_until = needed_until(a), needed_until(b)
      return a_until > b_until or a_until == b_until and a.quota.period > b.quota.period
    end)
    local low, high = used + 1, last
    for _, spare in ipairs(spares) do
      local host = first
      while host <= used and not can_shelve(found[host], spare) do host = host + 1 end
      if host <= used then
        found[host].shelved = spare
      elseif low <= high and spare.quota.period < found[used].quota.period then
        found[low], low = spare, low + 1
      elseif low <= high then
        found[high], high = spare, high - 1
      end
    end
    for at = first, last do
      if not (stored[at].vacant and found[at].vacant) then fill(stored[at], found[at]) end
    end
  end

  local found, runs = {}, {}
  for first = from, to, SIBLINGS do
    local places, taken = find(steps, stored, first, first + SIBLINGS - 1)
    for own = first, first + SIBLINGS - 1 do
      local at = places[own]
      local s = at and copy_of(at > 0 and stored[at] or stored[-at].shelved) or new_state(steps[own].quota)
      s.shelved = s.shelved and not taken[-at] and copy_of(s.shelved)
      found[own] = s
    end
    -- A ban stays in the first counter, whichever state a take moves there.
    if stored[first].banned and steps[first].action == TAKE and places[first] ~= first then
      for own, at in pairs(places) do
        if at == first then set_ban(found[own], 0) end
      end
      set_ban(found[first], stored[first].blocked_until)
    end
    runs[first] = { places, taken }
  end
  if not decide(steps, found, from, to) then return true end
  for first, run in pairs(runs) do
    local places, taken = run[1], run[2]
    if steps[first].action == TAKE then
      put_in_order(found, stored, first, places, taken)
    else
      for own, at in pairs(places) do
        if at > 0 then fill(stored[at], found[own]) elseif not taken[-at] then stored[-at].shelved = false end
      end
      for own, at in pairs(places) do
        if at < 0 and can_shelve(stored[-at], found[own]) then
          stored[-at].shelved, stored[-at].moved = found[own], true
        end
      end
    end
  end
  return true
end
