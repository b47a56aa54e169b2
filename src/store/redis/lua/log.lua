-- Mirrors algorithm/log.rs. `first` is the total. `entries` stays packed, so that a call reads only
-- the entries that it needs.
make_meter[SLIDING_LOG] = function()
  local ENTRY, SIZE, MAX_EXACT, MAX_EXCESS = '<I8I4', 12, 2 ^ 20, 1024

  local function expiry(q, at)
    local parts = q.algorithm == SLIDING_BUCKETS and q.size or q.count > MAX_EXACT and MAX_EXACT
    if not parts then return at + q.period end
    local start = window_start(at, q.period)
    local part = muldiv(at - start, parts, q.period)
    return start + muldiv_ceil(part + 1, q.period, parts) + q.period
  end

  local function last(s)
    if s.entries ~= '' then return unpack_at(ENTRY, s.entries, #s.entries - SIZE + 1) end
  end

  local function front(s)
    return max(s.seen, last(s) or 0)
  end

  local function replace(s, position, entry)
    s.entries = s.entries:sub(1, position - 1) .. entry .. s.entries:sub(position + SIZE)
  end

  return {
    front = front,
    last_spent = function(s) return last(s) or 0 end,
    spent = function(s) return s.first end,
    is_sound = function(s) return #s.entries % SIZE == 0 and s.second == 0 and front(s) < 2 ^ 53 end,

    advance = function(s, q, now)
      local position = 1
      while position < #s.entries do
        local at, cost = unpack_at(ENTRY, s.entries, position)
        if expiry(q, at) > now then break end
        s.first, position = s.first - cost, position + SIZE
      end
      if position > 1 then s.entries = s.entries:sub(position) end
      -- The total is trusted only as far as the entries bear it out.
      if s.entries == '' or s.first < 0 then s.first = 0 end
    end,

    earliest = function(s, q, room)
      local counted, at, cost = s.first
      if counted <= room then return front(s) end
      for position = room == 0 and #s.entries - SIZE + 1 or 1, #s.entries, SIZE do
        at, cost = unpack_at(ENTRY, s.entries, position)
        counted = counted - cost
        if counted <= room then break end
      end
      return max(front(s), expiry(q, at))
    end,

    charge = function(s, q, at, cost)
      if cost == 0 then return end
      local last_at, last_cost = last(s)
      local part = #s.entries / SIZE >= 2 * q.count + MAX_EXCESS and math.ceil(q.period / MAX_EXCESS)
      if last_at and (part and window_start(last_at, part) == window_start(at, part) or expiry(q, last_at) == expiry(q, at)) then
        cost = min(cost, MAX_COST - last_cost)
        replace(s, #s.entries - SIZE + 1, pack(ENTRY, at, last_cost + cost))
      else
        s.entries = s.entries .. pack(ENTRY, at, cost)
      end
      s.first = s.first + cost
    end,

    refund = function(s, q, cost, charged_at)
      local found
      for position = #s.entries - SIZE + 1, 1, -SIZE do
        if unpack_at(ENTRY, s.entries, position) < charged_at then break end
        found = position
      end
      if not found then return end
      local at, held = unpack_at(ENTRY, s.entries, found)
      if expiry(q, at) ~= expiry(q, charged_at) then return end
      cost = min(cost, held)
      s.first = max(s.first - cost, 0)
      replace(s, found, cost < held and pack(ENTRY, at, held - cost) or '')
    end,

    credit = function(s, _, cost)
      local position, rest = #s.entries + 1, ''
      while cost > 0 and position > 1 do
        position = position - SIZE
        local at, held = unpack_at(ENTRY, s.entries, position)
        if held > cost then rest = pack(ENTRY, at, held - cost) end
        s.first, cost = max(s.first - min(held, cost), 0), cost - held
      end
      s.entries = s.entries:sub(1, position - 1) .. rest
    end,

    rewind = function(s, _, from, to)
      local moved = {}
      for position = 1, #s.entries, SIZE do
        local at, cost = unpack_at(ENTRY, s.entries, position)
        moved[#moved + 1] = pack(ENTRY, max(at - (from - to), 0), cost)
      end
      s.entries = table.concat(moved)
    end,
  }
end
