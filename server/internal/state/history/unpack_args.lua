-- Goes before a script whose arguments may be more than hosts allow in one command. They then
-- come as a mark and one text, in which each follows its length.
local ARGV = ARGV
if #ARGV == 2 and ARGV[1] == 'packed' then
  local packed = ARGV[2]
  ARGV = {}
  local at = 1
  while at <= #packed do
    local length, start = struct.unpack('<I4', packed, at)
    ARGV[#ARGV + 1] = packed:sub(start, start + length - 1)
    at = start + length
  end
end

