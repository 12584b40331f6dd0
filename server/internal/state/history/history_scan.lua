-- A script, because proxies that pass scripts do not all pass HSCAN.
return redis.call('HSCAN', KEYS[1], ARGV[1], 'COUNT', 200)
