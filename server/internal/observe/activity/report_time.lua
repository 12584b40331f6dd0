-- Reads the clock by which reports are dated.
--
-- KEYS[1]  the hash of reports; it is not read, but brings the script to the server that holds it
-- ARGV[1]  the time in microseconds, or 0 for Redis's own
-- Reply    the time in milliseconds
return math.floor(clock(tonumber(ARGV[1])) / 1000)
