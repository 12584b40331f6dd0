-- Writes KEYS[1] for a moment, to see whether this server takes writes.
redis.call('SETEX', KEYS[1], 2, '')
return 'written'
