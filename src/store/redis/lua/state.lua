-- Reading, converting and writing a key's state. Mirrors store/state.rs and store/encoding.rs.
local VERSION, HEADER, QUOTA = 1, '<Bc17I8I8I8I4I4', '<BI4I4I8'
local MAX_PERIOD, MAX_BUCKETS, EXACT = 3660 * 86400 * 1000000, 1024, 2 ^ 53
local WITH_SHELVED, PREFIX, PREFIX_SIZE, CALENDAR_VERSION, LARGE_VERSION = VERSION + 128, '<BI4', 5, 2, 3
local BAN = HORIZON + MAX_PERIOD
local meters, quotas = {}, {}

-- One table for each distinct quota, so that quotas compare by identity. Nil if it is not sound.
local function quota_of(bytes)
  local q = quotas[bytes]
  if q then return q end
  local algorithm, count, size, period = unpack_at(QUOTA, bytes)
  if algorithm < TOKEN_BUCKET or algorithm > CALENDAR_WINDOW or period < 1 or period > MAX_PERIOD then return end
  if algorithm == SLIDING_BUCKETS and (size < 1 or size > MAX_BUCKETS) then return end
  local is_window = algorithm == FIXED_WINDOW or algorithm == CALENDAR_WINDOW
  if is_window then count = count + size * WORD end
  if count > HORIZON then return end
  local kind = algorithm <= LEAKY_BUCKET and TOKEN_BUCKET or algorithm == SLIDING_BUCKETS and SLIDING_LOG or algorithm
  meters[kind] = meters[kind] or make_meter[kind]()
  q = {
    bytes = bytes, algorithm = algorithm, count = count, size = size, period = period, meter = meters[kind],
    last_spent = meters[kind].last_spent or meters[kind].front,
    version = count > MAX_COST and LARGE_VERSION or algorithm == CALENDAR_WINDOW and CALENDAR_VERSION or VERSION,
    -- For when the tokens used need more than 32 bits.
    wide_version = is_window and LARGE_VERSION, most = is_window and HORIZON or MAX_COST,
    capacity = kind == TOKEN_BUCKET and count > 0 and size or count,
  }
  quotas[bytes] = q
  return q
end

local function new_state(q)
  return {
    quota = q, seen = 0, blocked_until = 0, first = 0, second = 0, previous = 0, entries = '',
    mark = 0, last_spent = 0, ends = 0, shelved = false, changed = false,
    vacant = true,
  }
end

local function copy_of(s)
  local copy = {}
  for field, value in pairs(s) do copy[field] = value end
  return copy
end

local function decode_one(value)
  if #value < HEADER_SIZE then return end
  local version, quota, seen, blocked_until, first, low, high = unpack_at(HEADER, value)
  local q = quotas[quota] or quota_of(quota)
  if not q or seen >= EXACT or blocked_until >= EXACT or first >= EXACT then return end
  if version ~= (high > 0 and q.wide_version or q.version) then return end
  if q.algorithm ~= SLIDING_WINDOW then low, high = low + high * WORD, 0 end
  local mark = q.algorithm <= LEAKY_BUCKET and blocked_until <= seen and blocked_until <= MARKS and blocked_until or 0
  local s = {
    quota = q, seen = seen, blocked_until = blocked_until - mark, mark = mark, last_spent = 0, ends = 0,
    first = first, second = low, previous = high,
    entries = #value > HEADER_SIZE and value:sub(HEADER_SIZE + 1) or '', shelved = false, changed = false,
    bytes = value,
  }
  if blocked_until - seen > BAN then s.blocked_until, s.banned = blocked_until - BAN, true end
  if q.algorithm == CALENDAR_WINDOW then
    if #s.entries ~= 8 then return end
    s.ends, s.entries = unpack_at('<I8', s.entries), ''
  end
  if s.ends >= EXACT or not q.meter.is_sound(s, q) then return end
  s.last_spent = q.last_spent(s)
  return s
end

-- Nil if the value is not a state.
local function decode(value)
  if #value < PREFIX_SIZE or value:byte() ~= WITH_SHELVED then return decode_one(value) end
  local _, size = unpack_at(PREFIX, value)
  if size > #value then return end
  local shelved = decode_one(value:sub(PREFIX_SIZE + 1, PREFIX_SIZE + size))
  local s = decode_one(value:sub(PREFIX_SIZE + size + 1))
  if not (shelved and s and shelved.quota.period > s.quota.period) then return end
  s.shelved = shelved
  return s
end

local function encode_one(s)
  local q, low = s.quota, s.second % WORD
  local high = s.previous + (s.second - low) / WORD
  local blocked_until = s.mark > 0 and s.mark <= s.seen and s.mark or s.blocked_until + (s.banned and BAN or 0)
  local version = high > 0 and q.wide_version or q.version
  local value = pack(HEADER, version, q.bytes, s.seen, blocked_until, s.first, low, high) .. s.entries
  return q.algorithm == CALENDAR_WINDOW and value .. pack('<I8', s.ends) or value
end

-- A state that only time has changed keeps its bytes, so that they still show its last spend.
local function encode(s)
  local value = not s.changed and s.bytes or encode_one(s)
  if not s.shelved then return value end
  local shelved = encode_one(s.shelved)
  return pack(PREFIX, WITH_SHELVED, #shelved) .. shelved .. value
end

local function whole_at(s)
  local q = s.quota
  local at = q.meter.earliest(s, q, 0)
  return at > s.blocked_until and at or s.blocked_until
end

local function needed_until(s)
  return s.shelved and max(whole_at(s), whole_at(s.shelved)) or whole_at(s)
end

-- For a state that has a mark.
local function drop_idle_mark(s)
  if s.blocked_until > s.seen or s.first + s.second == 0 then s.mark = 0 end
end

local function advance(s, now)
  local q, seen = s.quota, s.seen
  if now < seen then
    q.meter.rewind(s, q, seen, now)
    s.seen, s.blocked_until, s.changed = now, max(s.blocked_until - (seen - now), 0), true
  end
  q.meter.advance(s, q, now)
  s.seen = now
  if s.banned and s.blocked_until <= now then s.banned = nil end
  if s.mark > 0 then drop_idle_mark(s) end
  if s.shelved then
    advance(s.shelved, now)
    if whole_at(s.shelved) <= now then s.shelved = false end
  end
end

local function clear(s, q, at)
  s.quota, s.first, s.second, s.previous, s.entries, s.mark, s.ends = q, 0, 0, 0, '', 0, 0
  s.seen, s.changed = at, true
  q.meter.advance(s, q, at)
end

local function ban(s, ends, now)
  if s.banned then s.blocked_until, s.banned = 0, nil end
  if ends > now then s.blocked_until, s.banned, s.mark = ends, true, 0 end
end

local adopt

local function convert(s, q)
  local old, now = s.quota, s.seen
  s.mark = 0
  if q.period < old.period and not s.shelved and old.meter.earliest(s, old, 0) > s.seen then
    s.shelved = copy_of(s)
    s.shelved.blocked_until, s.shelved.banned = 0, nil
  end
  if old.meter ~= q.meter or (old.period ~= q.period and q.meter ~= meters[SLIDING_LOG]) then
    local since = old.meter.front(s)
    local both_on_calendar = q.algorithm == CALENDAR_WINDOW and old.algorithm == q.algorithm
    if q.period < old.period and since <= now and not both_on_calendar then since = min(s.last_spent, now) end
    local spent = min(old.meter.spent(s, old), old.period == q.period and q.most or q.capacity)
    clear(s, q, min(since, now))
    q.meter.charge(s, q, since, spent)
  end
  s.quota, s.changed = q, true
  advance(s, now)
  if s.shelved and s.shelved.quota.period <= q.period then
    -- A copy, because `s` may be one itself, made for a look.
    local shelved = copy_of(s.shelved)
    s.shelved = false
    adopt(shelved, q)
    if q.meter.spent(shelved, q) > q.meter.spent(s, q) then
      s.first, s.second, s.previous, s.entries = shelved.first, shelved.second, shelved.previous, shelved.entries
      s.ends = shelved.ends
    end
  end
end

function adopt(s, q)
  if s.quota ~= q then convert(s, q) end
  if q.meter.follow then q.meter.follow(s, q) end
end
