package main

import (
	"net/url"
	"os"
	"path/filepath"
	"strings"

	"github.com/tollgate-rls/tollgate/config"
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

// redisFrom reads the variables of one Redis into a URL.
func redisFrom(e *environment, prefix, usualSocket string) (r config.Redis) {
	servers, query := e.text(prefix+"URL", usualSocket), url.Values{}
	kind, scheme := e.word(prefix+"TYPE", "single", "sentinel", "cluster"), "redis"
	if e.word(prefix+"SOCKET_TYPE", "unix", "tcp", "tcp4", "tcp6") == "unix" && kind == "single" {
		scheme = "unix"
	}
	sentinelAuth := credentials(e.get(prefix + "SENTINEL_AUTH"))
	if kind == "sentinel" {
		master, sentinels, ok := strings.Cut(servers, ",")
		if servers = sentinels; !ok {
			e.fault(prefix+"URL", "for Sentinel it must be MASTER_NAME,HOST:PORT,...")
		}
		query.Set("master_name", master)
		if password, ok := sentinelAuth.Password(); ok {
			query.Set("sentinel_username", sentinelAuth.Username())
			query.Set("sentinel_password", password)
		}
	}

	user := credentials(e.get(prefix + "AUTH"))
	if r.PasswordFile = e.get(prefix + "AUTH_FILE"); r.PasswordFile != "" {
		// Only a file with a password alone can be followed as it rotates.
		if text, err := os.ReadFile(r.PasswordFile); err == nil && strings.Contains(string(text), ":") {
			user, r.PasswordFile = credentials(strings.TrimSpace(string(text))), ""
		}
	}
	r.URL = joinURL(scheme, servers, user, query)

	files := config.TLS{
		On: true, Cert: e.get("REDIS_TLS_CLIENT_CERT"), Key: e.get("REDIS_TLS_CLIENT_KEY"), CA: e.get("REDIS_TLS_CACERT"),
		Unverified: e.flag("REDIS_TLS_SKIP_HOSTNAME_VERIFICATION", false),
	}
	if e.flag(prefix+"TLS", false) {
		r.TLS = files
	}
	return r
}

// credentials reads "password" or "user:password".
func credentials(auth string) *url.Userinfo {
	if auth == "" {
		return nil
	}
	if user, password, ok := strings.Cut(auth, ":"); ok {
		return url.UserPassword(user, password)
	}
	return url.UserPassword("", auth)
}

// joinURL takes servers that are addresses or URLs, with commas between. The
// scheme, credentials, database and query of a URL carry over.
func joinURL(scheme, servers string, user *url.Userinfo, query url.Values) string {
	var hosts []string
	joined := url.URL{Scheme: scheme, User: user}
	for server := range strings.SplitSeq(servers, ",") {
		server = strings.TrimSpace(server)
		if u, err := url.Parse(server); err == nil && strings.Contains(server, "://") {
			server, joined.Scheme, joined.Path = u.Host, u.Scheme, u.Path
			if user == nil && u.User != nil {
				joined.User = u.User
			}
			for key, values := range u.Query() {
				query[key] = values
			}
		} else if scheme == "unix" {
			joined.Path, _ = filepath.Abs(server)
			continue
		}
		hosts = append(hosts, server)
	}
	joined.Host, joined.RawQuery = strings.Join(hosts, ","), query.Encode()
	return joined.String()
}
