-- Mirrors algorithm/calendar_window.rs. `first` is the front, `second` the tokens used, and `ends` the
-- end of their window.
--
-- Lua has no calendar. The step in hand lists the edges around the time at which it was sent, or gives
-- one offset for windows of one length.
local edges = {}

local function calendar_window(q, at)
  if #edges == 1 then
    local start = at - (at + q.period - edges[1]) % q.period
    return start, start + q.period
  end
  for i = 1, #edges do
    if at < edges[i] then return edges[i - 1] or at, edges[i] end
  end
  return at, at + q.period
end

make_meter[CALENDAR_WINDOW] = function()
  local function set_used(s, used)
    s.second = max(used, 0)
    if s.second == 0 then s.ends = 0 end
  end

  local function advance(s, _, now)
    if now > s.first then s.first = now end
    if s.first >= s.ends then set_used(s, 0) end
  end

  local function refund(s, _, cost, _, whole_at)
    if whole_at == s.ends then set_used(s, s.second - cost) end
  end

  return {
    advance = advance,
    refund = refund,
    credit = function(s, _, cost) set_used(s, s.second - cost) end,
    is_sound = function(s, q) return s.second <= q.most and s.entries == '' and (s.second == 0 or s.ends > s.first) end,
    front = function(s) return s.first end,
    last_spent = function() return 0 end,
    spent = function(s) return s.second end,
    earliest = function(s, _, room) return s.second <= room and s.first or s.ends end,
    rewind = function(s, _, from, to) s.first = max(s.first - (from - to), 0) end,

    follow = function(s, q)
      if s.second == 0 then return end
      local _, ends = calendar_window(q, s.first)
      if ends ~= s.ends then s.ends, s.changed = ends, true end
    end,

    charge = function(s, q, at, cost)
      advance(s, q, at)
      if s.second == 0 and cost > 0 then s.ends = select(2, calendar_window(q, s.first)) end
      s.second = s.second + cost < q.most and s.second + cost or q.most
    end,

    dropped_by = function(s, q, at) return s.second > 0 and calendar_window(q, at) == s.ends and s.second end,

    cancel = function(s, q, cost, at, whole_at, dropped)
      local was_used = s.second > 0
      refund(s, q, cost, at, whole_at)
      local start = calendar_window(q, s.first)
      if dropped and was_used and s.second == 0 and start > s.seen then
        s.first, s.ends = max(s.seen, (calendar_window(q, start - 1))), start
        set_used(s, dropped)
      end
    end,
  }
end
