-- Returns how many of KEYS are on the server that runs it, and has those lapse.
local found = 0
for _, key in ipairs(KEYS) do found = found + redis.call('PEXPIRE', key, 1) end
return found
