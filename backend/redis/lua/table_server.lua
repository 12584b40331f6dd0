-- Describes the server of KEYS[1]. It is a script because proxies do not pass INFO on.
return redis.call('INFO', 'memory') .. redis.call('INFO', 'persistence')
