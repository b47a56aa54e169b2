-- Exact integer arithmetic on doubles. Mirrors algorithm/math.rs.
--
-- Redis makes every function afresh on each call, so each algorithm is wrapped in a function that
-- runs only if a key needs it.
local floor, min, max = math.floor, math.min, math.max
local MAX_COST, HORIZON, WORD = 2 ^ 32 - 1, 2 ^ 52, 2 ^ 32
local TOKEN_BUCKET, LEAKY_BUCKET, FIXED_WINDOW, SLIDING_WINDOW, SLIDING_LOG, SLIDING_BUCKETS, CALENDAR_WINDOW = 1, 3, 4, 5, 6, 7, 8
local make_meter = {}

-- The quotient and remainder of a * b / c. Exact whenever the quotient is below 2^53.
local function muldiv(a, b, c)
  local product = (a + 0.0) * b
  if product < HORIZON then
    local remainder = product % c
    return (product - remainder) / c, remainder
  end
  -- Long multiplication in base 2, keeping a * 2^i as a quotient and remainder.
  local a_remainder = math.fmod(a, c)
  local a_quotient, quotient, remainder = (a - a_remainder) / c, 0, 0
  while b > 0 do
    if b % 2 == 1 then
      quotient, remainder = quotient + a_quotient, remainder + a_remainder
      if remainder >= c then quotient, remainder = quotient + 1, remainder - c end
    end
    a_quotient, a_remainder = a_quotient * 2, a_remainder * 2
    if a_remainder >= c then a_quotient, a_remainder = a_quotient + 1, a_remainder - c end
    b = floor(b / 2)
  end
  return quotient, remainder
end

local function muldiv_ceil(a, b, c)
  local quotient, remainder = muldiv(a, b, c)
  return remainder > 0 and quotient + 1 or quotient
end

local function window_start(at, period)
  return at - math.fmod(at, period)
end

-- Both kinds of window keep the current window's tokens in `second`.
local function charge_window(s, q, at, cost)
  q.meter.advance(s, q, at)
  s.second = min(s.second + cost, q.most)
end

local function is_next_window(s, q, at)
  return window_start(at, q.period) == window_start(s.first, q.period) + q.period
end

-- Moves the front back if its window lies ahead, held the charge at `at`, and has no bookings left. True if it did.
local function reopen(s, q, at)
  local start = window_start(s.first, q.period)
  if s.second > 0 or start <= s.seen or start ~= window_start(at, q.period) then return false end
  s.first = max(s.seen, start - q.period)
  return true
end

local function rewind_front(s, q, from, to)
  local booked = max(window_start(s.first, q.period) - window_start(from, q.period), 0)
  s.first = booked == 0 and to or window_start(to, q.period) + booked + math.fmod(s.first, q.period)
end
