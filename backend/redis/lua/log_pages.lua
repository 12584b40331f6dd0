-- Part of the take script: how a sliding log is read and written.
--
-- It is stored as its state and then (time, tokens) entries, oldest first. It is read by the
-- page, and only the bytes that change are written, so that a call costs the same however
-- long the log is.
--
-- A string cannot be cut short. Entries that have gone stay, with no tokens, which is
-- harmless to earlier releases, and the log is rewritten when they pile up. aux counts those
-- at the front. It holds only while at is still the first entry's time, since an earlier
-- release removes them without telling.
--
-- Entries are numbered from 1, and the live ones are bucket.first to bucket.last. Its source has:
--   key
--   count        how many entries are stored, live or gone
--   starts_at    the time of the first of those
--   first, last  the live entries before the batch
--   pages        those that have been read, from 0
--   edits        the packed entries that the batch has changed or added, by number
--   foreign      whether an entry has proved to be none, so that the key must be left alone

-- How many entries the batch has read, by which take.lua bounds its time.
local entries_read = 0

local function log_pages()
  local ENTRY = '<dd'
  local ENTRY_SIZE = 16
  local PAGE_ENTRIES = 32
  local MOST_GONE_AT_END = 64
  -- A batch tidies no more logs than this, since each must be copied whole.
  local MOST_TIDIED = 8
  local tidied = 0
  local pages = {}

  -- Returns where an entry starts in the stored value, counted from 0 as Redis does.
  local function offset(i)
    return STATE_SIZE + (i - 1) * ENTRY_SIZE
  end

  -- Returns an entry's time and tokens.
  function pages.entry(bucket, i)
    local source = bucket.source
    entries_read = entries_read + 1
    if source.edits[i] then return unpack_at(ENTRY, source.edits[i]) end

    local page = floor((i - 1) / PAGE_ENTRIES)
    if not source.pages[page] then
      local first = page * PAGE_ENTRIES + 1
      source.pages[page] = call('GETRANGE', source.key, offset(first), offset(first + PAGE_ENTRIES) - 1)
    end
    local at, tokens = unpack_at(ENTRY, source.pages[page], (i - 1) % PAGE_ENTRIES * ENTRY_SIZE + 1)
    if at >= 0 and at < 2 ^ 53 and tokens >= 0 and tokens <= MAX_TOKENS then return at, tokens end
    source.foreign = true
    return 0, 0
  end

  function pages.set(bucket, i, at, tokens)
    -- The copies of a bucket share the edits, so dropping a copy does not undo this.
    remember(bucket.source.edits, i)
    bucket.source.edits[i] = pack(ENTRY, at, tokens)
  end

  function pages.drop_empty_end(bucket)
    while bucket.last >= bucket.first do
      local _, tokens = pages.entry(bucket, bucket.last)
      if tokens ~= 0 then return end
      bucket.last = bucket.last - 1
    end
  end

  -- Returns nothing if the key holds something that is not a log.
  function pages.load(key)
    -- A key of another type gives an error, which must not end the batch.
    local length = redis.pcall('STRLEN', key)
    if type(length) ~= 'number' then return end
    if length > 0 and (length - STATE_SIZE) % ENTRY_SIZE ~= 0 then return end

    -- One read gets the state and the first page, which is all of a short log.
    local start = length > 0 and call('GETRANGE', key, 0, offset(PAGE_ENTRIES + 1) - 1)
    local bucket = decode(start)
    if not bucket then return end

    local count = 0
    if bucket.expires > now then count = (length - STATE_SIZE) / ENTRY_SIZE end
    local first_page = start and start:sub(STATE_SIZE + 1)
    local source = {key = key, count = count, edits = {}, pages = {[0] = first_page}}
    bucket.source = source
    bucket.first = 1
    bucket.last = count
    if count > 0 then
      source.starts_at = pages.entry(bucket, 1)
      if source.starts_at == bucket.at then bucket.first = min(bucket.aux, count) + 1 end
    end
    pages.drop_empty_end(bucket)
    source.first = bucket.first
    source.last = bucket.last
    return bucket
  end

  -- Writes the log afresh, with only its live entries.
  local function rewrite(bucket)
    local source = bucket.source
    local parts = {pack(STATE, bucket.used, 0, 0, bucket.price, bucket.expires)}
    -- Each run of entries between edits is copied with one read.
    local run_start = bucket.first
    local function copy_run(stop)
      if stop > run_start then
        parts[#parts + 1] = call('GETRANGE', source.key, offset(run_start), offset(stop) - 1)
      end
    end
    for i = bucket.first, bucket.last do
      if source.edits[i] then
        copy_run(i)
        parts[#parts + 1] = source.edits[i]
        run_start = i + 1
      end
    end
    copy_run(bucket.last + 1)
    call('SETEX', source.key, seconds_to_keep(bucket.expires), table.concat(parts))
  end

  -- Writes only what has changed.
  local function patch(bucket)
    local source = bucket.source
    -- The state goes first, because Redis refuses only a script's first write when it is out
    -- of memory. So the log is changed altogether or not at all.
    local state = pack(STATE, bucket.used, source.starts_at, bucket.first - 1, bucket.price, bucket.expires)
    call('SETRANGE', source.key, 0, state)

    -- Entries that have gone are emptied, and given times that keep the log in order.
    if bucket.first > source.first then
      local empty = pack(ENTRY, source.starts_at, 0)
      call('SETRANGE', source.key, offset(source.first), empty:rep(bucket.first - source.first))
    end
    for i, entry in pairs(source.edits) do
      if i >= bucket.first and i <= bucket.last then call('SETRANGE', source.key, offset(i), entry) end
    end
    local end_has_changed = bucket.last ~= source.last or source.edits[bucket.last]
    if bucket.last < source.count and end_has_changed then
      local last_at = pages.entry(bucket, bucket.last)
      local empty = pack(ENTRY, last_at, 0)
      call('SETRANGE', source.key, offset(bucket.last + 1), empty:rep(source.count - bucket.last))
    end
    call('EXPIRE', source.key, seconds_to_keep(bucket.expires))
  end

  function pages.save(bucket)
    local source = bucket.source
    local live = bucket.last - bucket.first + 1
    local edited = 0
    for _ in pairs(source.edits) do edited = edited + 1 end

    local gone_at_front = bucket.first - 1
    local gone_at_end = source.count - bucket.last
    local is_untidy = gone_at_front > live + PAGE_ENTRIES or gone_at_end > MOST_GONE_AT_END
    -- Patching saves nothing if the log is short, much of it has changed, or none of it stays.
    local is_cheap_to_rewrite = source.count <= PAGE_ENTRIES or edited * 4 >= live or bucket.first > source.count
    if is_cheap_to_rewrite or (is_untidy and tidied < MOST_TIDIED) then
      if is_untidy then tidied = tidied + 1 end
      rewrite(bucket)
    else
      patch(bucket)
    end
  end

  return pages
end
