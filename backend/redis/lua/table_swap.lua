-- Goes before table_write.lua, so that rows are written only if each has an expected value.
--
-- KEYS   as in table_write.lua
-- ARGV   as in table_write.lua, and then each row's expected value ('' for none)
-- Reply  0 if a row has another value, and otherwise as in table_write.lua

for row = #ARGV / 3, 1, -1 do
  -- Taking the expected values off the end leaves ARGV as table_write.lua needs it.
  local expected = table.remove(ARGV)
  local key = ARGV[2 * row - 1]
  local new_value = ARGV[2 * row]
  local current = redis.call('HGET', KEYS[1], key) or ''
  -- A command that is sent again finds its own values, which is no conflict.
  if current ~= expected and current ~= new_value then return 0 end
end
