package main

import (
	"strings"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/usertext"
)

func translateRedis(e *environment, s *config.Settings) {
	s.Redis = readRedis(e, "REDIS_", "/var/run/nutcracker/ratelimit.sock")
	s.StoreTimeout = e.duration("REDIS_TIMEOUT", s.StoreTimeout)
	// Tollgate has no such cache to size, so the size only serves as a switch.
	s.SkipSpentCounters = e.number("LOCAL_CACHE_SIZE_IN_BYTES", 0) > 0
	s.ReadyNeedsRedis = e.flag("REDIS_HEALTH_CHECK_ACTIVE_CONNECTION", false)

	perSecond := readRedis(e, "REDIS_PERSECOND_", "/var/run/nutcracker/ratelimitpersecond.sock")
	perSecond.Timeout = e.duration("REDIS_PERSECOND_TIMEOUT", 0)
	if e.flag("REDIS_PERSECOND", false) {
		s.PerSecondRedis = perSecond
	}
}

// readRedis reads the variables of one Redis, whose names start with a prefix.
func readRedis(e *environment, prefix, defaultSocket string) config.Redis {
	var redis config.Redis
	address := readAddress(e, prefix, defaultSocket)

	// Each source of credentials wins over those before it.
	address.setCredentials(e.get(prefix + "AUTH"))
	readAuthFile(e, prefix, &address, &redis)
	readAWS(e, prefix, &address, &redis)
	redis.URL = address.url()

	// Each Redis has its own switch for TLS, but the two share the files.
	files := config.TLS{
		On:         true,
		Cert:       e.get("REDIS_TLS_CLIENT_CERT"),
		Key:        e.get("REDIS_TLS_CLIENT_KEY"),
		CA:         e.get("REDIS_TLS_CACERT"),
		Unverified: e.flag("REDIS_TLS_SKIP_HOSTNAME_VERIFICATION", false),
	}
	if e.flag(prefix+"TLS", false) {
		redis.TLS = files
	}
	return redis
}

// readAddress reads where a Redis is, and whether it is a cluster or is behind sentinels.
func readAddress(e *environment, prefix, defaultSocket string) redisAddress {
	kind := e.word(prefix+"TYPE", "single", "sentinel", "cluster")
	socketType := e.word(prefix+"SOCKET_TYPE", "unix", "tcp", "tcp4", "tcp6")
	// Clusters and sentinels are reached over TCP even if the socket type is left at unix.
	overUnix := socketType == "unix" && kind == "single"

	servers := splitServers(e.text(prefix+"URL", defaultSocket))
	var master string
	if kind == "sentinel" {
		startsWithName := len(servers) > 1 && !strings.Contains(servers[0], "://")
		if startsWithName {
			master = servers[0]
			servers = servers[1:]
		} else {
			e.fault(prefix+"URL", "for Sentinel it must be MASTER_NAME,HOST:PORT,...")
		}
	}
	address, err := joinAddresses(servers, overUnix)
	if err != nil {
		e.fault(prefix+"URL", "%v", err)
	}

	sentinelAuth := e.get(prefix + "SENTINEL_AUTH")
	switch kind {
	case "cluster":
		address.query.Set("cluster", "true")
	case "sentinel":
		address.useSentinels(master, sentinelAuth)
	}
	return address
}

// readAuthFile leaves a file with a password alone to the server, which follows it as it
// rotates. The server cannot do so for user:password, which is therefore read once, here.
func readAuthFile(e *environment, prefix string, address *redisAddress, redis *config.Redis) {
	path := e.get(prefix + "AUTH_FILE")
	if path == "" {
		return
	}
	text, err := usertext.ReadFile(path)
	if err != nil || !strings.Contains(string(text), ":") {
		// A file that cannot be read is left for the server to report.
		redis.PasswordFile = path
		return
	}
	address.setCredentials(strings.TrimSpace(string(text)))
}

// readAWS reads the variables for signing in with AWS IAM.
func readAWS(e *environment, prefix string, address *redisAddress, redis *config.Redis) {
	cache := e.get(prefix + "AWS_IAM_CACHE_NAME")
	user := e.get(prefix + "AWS_IAM_USER_ID")
	region := e.get(prefix + "AWS_IAM_REGION")

	service := "elasticache"
	if e.flag(prefix+"AWS_IAM_SERVERLESS", false) {
		service = "elasticache-serverless"
	} else if strings.Contains(address.host, ".memorydb.") {
		// No variable chooses MemoryDB, so it is known by its host's name.
		service = "memorydb"
	}

	if !e.flag(prefix+"AWS_IAM_AUTH", false) {
		return
	}
	if cache == "" || user == "" {
		e.fault(prefix+"AWS_IAM_AUTH", "it needs %sAWS_IAM_CACHE_NAME and %[1]sAWS_IAM_USER_ID", prefix)
	}
	address.user = user
	redis.AWSCache = cache
	redis.AWSService = service
	redis.AWSRegion = region
}
