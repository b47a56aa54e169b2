-- Mirrors algorithm/bucket.rs. The level is `first` whole tokens and `second` / period of one.
make_meter[TOKEN_BUCKET] = function()
  local function lower(s, q, tokens, fraction)
    tokens, fraction = s.first - tokens, s.second - fraction
    if fraction < 0 then tokens, fraction = tokens - 1, fraction + q.period end
    if tokens < 0 then tokens, fraction = 0, 0 end
    s.first, s.second = tokens, fraction
  end

  local function spent(s)
    return s.second > 0 and s.first + 1 or s.first
  end

  local function earliest(s, q, room)
    local tokens, fraction = s.first - room, s.second
    if tokens < 0 or (tokens == 0 and fraction == 0) then return s.seen end
    local count = q.count
    if count == 0 then return s.seen + q.period end
    local wait, remainder = muldiv(tokens, q.period, count)
    remainder = remainder + fraction + count - 1
    wait = wait + (remainder - remainder % count) / count
    return s.seen + (wait < HORIZON and wait or HORIZON)
  end

  local function refund(s, q, cost, at, whole_at)
    local tokens, fraction = muldiv(max(whole_at - s.seen, 0), q.count, q.period)
    -- What is left if this charge was the first to drain.
    local left, part = muldiv(max(s.seen - at, 0), q.count, q.period)
    left = cost - left
    if part > 0 then left, part = left - 1, q.period - part end
    if left > tokens or (left == tokens and part > fraction) then tokens, fraction = left, part end
    if tokens >= cost then tokens, fraction = cost, 0 end
    lower(s, q, tokens, fraction)
  end

  return {
    spent = spent,
    earliest = earliest,
    refund = refund,
    credit = function(s, q, cost) lower(s, q, cost, 0) end,
    is_sound = function(s, q) return s.second < q.period and s.entries == '' end,
    front = function(s) return s.seen end,
    rewind = function() end,

    advance = function(s, q, now)
      if s.first > 0 or s.second > 0 then lower(s, q, muldiv(now - s.seen, q.count, q.period)) end
    end,

    charge = function(s, q, at, cost)
      if at > s.seen then
        local tokens, fraction = muldiv(at - s.seen - 1, q.count, q.period)
        if s.first < tokens or (s.first == tokens and s.second <= fraction) then
          s.first, s.second = muldiv(at - s.seen, q.count, q.period)
        end
      end
      s.first = s.first + cost
      if s.first >= HORIZON then s.first, s.second = HORIZON, 0 end
    end,

    cancel = function(s, q, cost, at, whole_at)
      local none_booked = at <= s.seen and q.algorithm ~= LEAKY_BUCKET and spent(s) <= q.capacity
      if none_booked or earliest(s, q, 0) <= whole_at then refund(s, q, cost, at, whole_at) end
    end,
  }
end
