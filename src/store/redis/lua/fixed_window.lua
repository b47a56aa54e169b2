-- Mirrors algorithm/fixed_window.rs. `first` is the front, and `second` the tokens used.
make_meter[FIXED_WINDOW] = function()
  local function advance(s, q, now)
    if now > s.first then
      if window_start(now, q.period) > s.first then s.second = 0 end
      s.first = now
    end
  end

  local function refund(s, q, cost, at)
    if window_start(at, q.period) == window_start(s.first, q.period) then
      s.second = max(s.second - cost, 0)
    end
  end

  return {
    advance = advance,
    charge = charge_window,
    refund = refund,
    credit = function(s, _, cost) s.second = max(s.second - cost, 0) end,
    rewind = rewind_front,
    is_sound = function(s, q) return s.second <= q.most and s.entries == '' end,
    front = function(s) return s.first end,
    spent = function(s) return s.second end,

    earliest = function(s, q, room)
      return s.second <= room and s.first or window_start(s.first, q.period) + q.period
    end,

    dropped_by = function(s, q, at) return is_next_window(s, q, at) and s.second end,

    cancel = function(s, q, cost, at, _, dropped)
      refund(s, q, cost, at)
      if dropped and reopen(s, q, at) then s.second = dropped end
    end,
  }
end
