-- The journal holds what a call has overwritten, to be put back if it is denied.
local journal, journal_size = {}, 0
-- The log entries that the batch has read.
local batch_work = 0

local function remember(holder, key)
  journal[journal_size + 1], journal[journal_size + 2], journal[journal_size + 3] = holder, key, holder[key] or false
  journal_size = journal_size + 3
end

local function roll_back(size)
  for i = journal_size, size + 3, -3 do journal[i - 2][journal[i - 1]] = journal[i] or nil end
  journal_size = size
end
