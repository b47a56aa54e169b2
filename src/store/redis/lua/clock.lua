-- The only clock that counts is this server's, so the nodes' clocks need not agree.
local time = redis.call('TIME')
local clock = time[1] * 1000000 + time[2]

-- Milliseconds that a key outlives its state. Redis starts an expiry from a slightly earlier time.
local EXPIRY_MARGIN = 1000
