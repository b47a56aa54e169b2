-- Mirrors algorithm/sliding_window.rs. `first` is the front, `second` the current window's tokens,
-- and `previous` those of the window before.
make_meter[SLIDING_WINDOW] = function()
  local function advance(s, q, now)
    if now > s.first then
      local start = window_start(now, q.period)
      if start > s.first then
        s.previous, s.second = start - s.first <= q.period and s.second or 0, 0
      end
      s.first = now
    end
  end

  local function refund(s, q, cost, at)
    local charged, current = window_start(at, q.period), window_start(s.first, q.period)
    if charged == current then
      s.second = max(s.second - cost, 0)
    elseif charged + q.period == current then
      s.previous = max(s.previous - cost, 0)
    end
  end

  return {
    advance = advance,
    charge = charge_window,
    refund = refund,
    rewind = rewind_front,
    is_sound = function(s) return s.entries == '' end,
    front = function(s) return s.first end,

    spent = function(s, q)
      return s.previous - muldiv_ceil(s.previous, math.fmod(s.first, q.period), q.period) + s.second
    end,

    earliest = function(s, q, room)
      if s.previous + s.second <= room then return s.first end
      local sliding, ends = s.previous, window_start(s.first, q.period) + q.period
      if room >= s.second then
        room = room - s.second
      else
        sliding, ends = s.second, ends + q.period
      end
      return max(s.first, ends - (muldiv_ceil(room + 1, q.period, sliding) - 1))
    end,

    credit = function(s, _, cost)
      s.previous, s.second = max(s.previous - max(cost - s.second, 0), 0), max(s.second - cost, 0)
    end,

    dropped_by = function(s, q, at)
      local elapsed = max(s.seen - window_start(s.first, q.period), 0)
      return is_next_window(s, q, at) and (muldiv_ceil(s.previous, elapsed, q.period) < s.previous and s.previous or 0)
    end,

    cancel = function(s, q, cost, at, _, dropped)
      refund(s, q, cost, at)
      if dropped and reopen(s, q, at) then s.previous, s.second = dropped, s.previous end
      s.first = max(s.seen, window_start(s.first, q.period))
    end,
  }
end
