-- A sliding log is stored as its 40 bytes and then (time, tokens) pairs, oldest
-- first. It is read by the page and changed in place, so that a call costs the same
-- however long the log is.
--
-- A string cannot be cut short in place. Entries that have gone stay, with no tokens,
-- which is harmless to earlier releases; the log is rewritten when they pile up. aux
-- counts those at the front. It holds only while at is still the first entry's time,
-- since an earlier release removes them without telling.
local function log_pages()
  local ENTRY, SIZE, PAGE = '<dd', 16, 32
  local MOST_GONE_AT_END, MOST_REWRITES = 64, 8
  local pages, rewrites = {}, 0

  local function offset(i) return STATE_SIZE + (i - 1) * SIZE end

  -- b.first and b.last number the live entries. b.file is shared by copies of b.
  function pages.entry(b, i)
    local file, number = b.file, floor((i - 1) / PAGE)
    batch_work = batch_work + 1
    if file.edits[i] then return unpack_at(ENTRY, file.edits[i]) end
    if not file.pages[number] then
      file.pages[number] = call('GETRANGE', file.key, offset(number * PAGE + 1), offset((number + 1) * PAGE + 1) - 1)
    end
    local at, tokens = unpack_at(ENTRY, file.pages[number], (i - 1) % PAGE * SIZE + 1)
    if at >= 0 and at < 2 ^ 53 and tokens >= 0 and tokens <= MAX_TOKENS then return at, tokens end
    file.foreign = true
    return 0, 0
  end

  function pages.set(b, i, at, tokens)
    remember(b.file.edits, i)
    b.file.edits[i] = pack(ENTRY, at, tokens)
  end

  function pages.drop_empty_end(b)
    while b.last >= b.first and select(2, pages.entry(b, b.last)) == 0 do b.last = b.last - 1 end
  end

  function pages.load(key)
    local length = redis.pcall('STRLEN', key)
    if type(length) ~= 'number' or length > 0 and (length - STATE_SIZE) % SIZE ~= 0 then return end
    local start = length > 0 and call('GETRANGE', key, 0, offset(PAGE + 1) - 1)
    local b = decode(start)
    if not b then return end

    local count = b.expires > now and (length - STATE_SIZE) / SIZE or 0
    b.file = {key = key, count = count, edits = {}, pages = {[0] = start and start:sub(STATE_SIZE + 1)}}
    b.first, b.last = 1, count
    if count > 0 then
      b.file.starts_at = pages.entry(b, 1)
      if b.file.starts_at == b.at then b.first = min(b.aux, count) + 1 end
    end
    pages.drop_empty_end(b)
    b.file.first, b.file.last = b.first, b.last
    return b
  end

  local function rewrite(b)
    local file, parts, from = b.file, {pack(STATE, b.used, 0, 0, b.price, b.expires)}, b.first
    local function copy_up_to(stop)
      if stop > from then parts[#parts + 1] = call('GETRANGE', file.key, offset(from), offset(stop) - 1) end
    end
    for i = b.first, b.last do
      if file.edits[i] then
        copy_up_to(i)
        parts[#parts + 1], from = file.edits[i], i + 1
      end
    end
    copy_up_to(b.last + 1)
    call('SETEX', file.key, seconds_to_keep(b), table.concat(parts))
  end

  function pages.save(b)
    local file, live, edited = b.file, b.last - b.first + 1, 0
    for _ in pairs(file.edits) do edited = edited + 1 end
    local untidy = b.first - 1 > live + PAGE or file.count - b.last > MOST_GONE_AT_END
    if untidy and rewrites < MOST_REWRITES or file.count <= PAGE or edited * 4 >= live or b.first > file.count then
      rewrites = rewrites + (untidy and 1 or 0)
      return rewrite(b)
    end

    -- First, because Redis refuses only a script's first write when out of memory.
    call('SETRANGE', file.key, 0, pack(STATE, b.used, file.starts_at, b.first - 1, b.price, b.expires))
    if b.first > file.first then
      call('SETRANGE', file.key, offset(file.first), pack(ENTRY, file.starts_at, 0):rep(b.first - file.first))
    end
    for i, entry in pairs(file.edits) do
      if i >= b.first and i <= b.last then call('SETRANGE', file.key, offset(i), entry) end
    end
    if b.last < file.count and (b.last ~= file.last or file.edits[b.last]) then
      call('SETRANGE', file.key, offset(b.last + 1), pack(ENTRY, (pages.entry(b, b.last)), 0):rep(file.count - b.last))
    end
    call('EXPIRE', file.key, seconds_to_keep(b))
  end

  return pages
end
