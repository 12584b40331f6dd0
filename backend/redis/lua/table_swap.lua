-- Goes before table_write.lua, to write rows only if they have the values that end ARGV.
-- Returns 0 if one has another. A command that is sent again finds its own values.
for row = #ARGV / 3, 1, -1 do
  local expected = table.remove(ARGV)
  local current = redis.call('HGET', KEYS[1], ARGV[2 * row - 1]) or ''
  if current ~= expected and current ~= ARGV[2 * row] then return 0 end
end
