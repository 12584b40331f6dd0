-- Part of the take script: how the changes of a call are taken back if it is denied.
--
-- The journal holds what the call in hand has overwritten. Each change takes three elements,
-- the table, the key and the old value, so that it needs no table of its own.
local journal = {}
local journal_size = 0

-- Is called before holder[key] is changed.
local function remember(holder, key)
  journal[journal_size + 1] = holder
  journal[journal_size + 2] = key
  journal[journal_size + 3] = holder[key] or false -- A nil would leave a hole in the list.
  journal_size = journal_size + 3
end

-- Takes back the changes since the journal had a size, the newest first.
local function roll_back(size)
  for i = journal_size, size + 3, -3 do
    local holder = journal[i - 2]
    local key = journal[i - 1]
    holder[key] = journal[i] or nil
  end
  journal_size = size
end
