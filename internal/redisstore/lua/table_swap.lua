-- Goes before table_write.lua, to write one row only if it has the value that ends ARGV.
-- Returns 0 if it has another. A command that is sent again finds its own value.
local expected = table.remove(ARGV)
local current = redis.call('HGET', KEYS[1], ARGV[1]) or ''
if current ~= expected and current ~= ARGV[2] then return 0 end
