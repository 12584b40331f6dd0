-- Says whether a script may ask Redis for the time.
--
-- KEYS[1]  any key, only to choose the server
-- ARGV     nothing
-- Reply    1 if it may, and otherwise 0
local is_answered = pcall(redis.call, 'TIME')
return is_answered and 1 or 0
