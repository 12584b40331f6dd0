package main

import (
	"strings"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/usertext"
)

func translateRedis(e *environment, s *config.Settings) {
	s.Redis = redisFrom(e, "REDIS_", "/var/run/nutcracker/ratelimit.sock")
	s.StoreTimeout = e.duration("REDIS_TIMEOUT", s.StoreTimeout)
	s.SkipSpentCounters = e.number("LOCAL_CACHE_SIZE_IN_BYTES", 0) > 0
	s.ReadyNeedsRedis = e.flag("REDIS_HEALTH_CHECK_ACTIVE_CONNECTION", false)

	perSecond := redisFrom(e, "REDIS_PERSECOND_", "/var/run/nutcracker/ratelimitpersecond.sock")
	perSecond.Timeout = e.duration("REDIS_PERSECOND_TIMEOUT", 0)
	if e.flag("REDIS_PERSECOND", false) {
		s.PerSecondRedis = perSecond
	}
}

// redisFrom reads the variables of one Redis.
func redisFrom(e *environment, prefix, usualSocket string) (r config.Redis) {
	kind := e.word(prefix+"TYPE", "single", "sentinel", "cluster")
	overUnix := e.word(prefix+"SOCKET_TYPE", "unix", "tcp", "tcp4", "tcp6") == "unix" && kind == "single"
	servers, master := splitServers(e.text(prefix+"URL", usualSocket)), ""
	if kind == "sentinel" && len(servers) > 1 && !strings.Contains(servers[0], "://") {
		master, servers = servers[0], servers[1:]
	} else if kind == "sentinel" {
		e.fault(prefix+"URL", "for Sentinel it must be MASTER_NAME,HOST:PORT,...")
	}
	a, err := joinAddresses(servers, overUnix)
	if err != nil {
		e.fault(prefix+"URL", "%v", err)
	}

	if kind == "cluster" {
		a.query.Set("cluster", "true")
	}
	if sentinelAuth := e.get(prefix + "SENTINEL_AUTH"); kind == "sentinel" {
		a.aimAtSentinels(master, sentinelAuth)
	}
	a.setCredentials(e.get(prefix + "AUTH"))
	if r.PasswordFile = e.get(prefix + "AUTH_FILE"); r.PasswordFile != "" {
		// Only a file with a password alone can be followed as it rotates.
		if text, err := usertext.ReadFile(r.PasswordFile); err == nil && strings.Contains(string(text), ":") {
			a.setCredentials(strings.TrimSpace(string(text)))
			r.PasswordFile = ""
		}
	}
	readAWS(e, prefix, &a, &r)
	r.URL = a.url()

	files := config.TLS{
		On: true, Cert: e.get("REDIS_TLS_CLIENT_CERT"), Key: e.get("REDIS_TLS_CLIENT_KEY"), CA: e.get("REDIS_TLS_CACERT"),
		Unverified: e.flag("REDIS_TLS_SKIP_HOSTNAME_VERIFICATION", false),
	}
	if e.flag(prefix+"TLS", false) {
		r.TLS = files
	}
	return r
}

func readAWS(e *environment, prefix string, a *redisAddress, r *config.Redis) {
	cache, user, region := e.get(prefix+"AWS_IAM_CACHE_NAME"), e.get(prefix+"AWS_IAM_USER_ID"), e.get(prefix+"AWS_IAM_REGION")
	service := "elasticache"
	if e.flag(prefix+"AWS_IAM_SERVERLESS", false) {
		service = "elasticache-serverless"
	} else if strings.Contains(a.host, ".memorydb.") {
		service = "memorydb"
	}
	if !e.flag(prefix+"AWS_IAM_AUTH", false) {
		return
	}
	if cache == "" || user == "" {
		e.fault(prefix+"AWS_IAM_AUTH", "it needs %sAWS_IAM_CACHE_NAME and %[1]sAWS_IAM_USER_ID", prefix)
	}
	a.user, r.AWSCache, r.AWSService, r.AWSRegion = user, cache, service, region
}
