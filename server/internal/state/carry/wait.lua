-- Leaves buckets that have no keys to wait for them, and notes their backup.
--
-- KEYS   1  a hash of the records, by their digests and their backups' ids
--        2  a hash with a field for each of those backups
-- ARGV   1  the backup's id
--        2  the least lifetime of both keys, in seconds
--        then each record's field and the record, in turn
-- Reply  1
redis.call('HSET', KEYS[1], unpack(ARGV, 3))
redis.call('HSETNX', KEYS[2], ARGV[1], 'begun')
for _, key in ipairs(KEYS) do
  if redis.call('PTTL', key) < ARGV[2] * 1000 then redis.call('EXPIRE', key, ARGV[2]) end
end
return 1
