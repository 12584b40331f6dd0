-- The time in milliseconds on the server that holds KEYS[1], by which reports are dated.
return math.floor(clock(tonumber(ARGV[1])) / 1000)
