package redisstore

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/url"
	"os"
	"strconv"
	"strings"
	"time"

	goredis "github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/maintnotifications"
)

// Redis gets at least this long to answer before it counts as failing, however
// soon callers give up, so that load alone does not open the breaker.
const minReplyTimeout = 300 * time.Millisecond

// Options say how to reach Redis.
type Options struct {
	// URL is redis[s]://[user:password@]host[:port][,host[:port]...][/db][?query]
	// or unix://[user:password@]/path[?query].
	URL          string
	PasswordFile string             // read at each new connection
	TLS          func() *tls.Config // asked at each new connection; turns TLS on whatever the scheme
	Timeout      time.Duration
	Log          *slog.Logger

	// Scope is the --key-prefix. Replicas count, and learn from, those with the same.
	Scope string
	// PolicyPrefix keeps a policy table apart from others in the same Redis.
	PolicyPrefix string

	// RememberDenials is how long a denial may be repeated without asking Redis.
	// With SkipSpentCounters that goes for counters that are always charged, too.
	RememberDenials   time.Duration
	SkipSpentCounters bool

	// Clock, if set, stands in for Redis's clock, for tests.
	Clock func() time.Time
}

// An endpoint is Options made ready for go-redis.
type endpoint struct {
	goredis.UniversalOptions
	unix bool
	// sharded is for a proxy that spreads keys over servers and, unlike a
	// cluster, would send a whole script to the server of its first key.
	sharded bool
}

func (o *Options) endpoint() (*endpoint, error) {
	e, err := parseURL(o.URL)
	if err != nil {
		return nil, fmt.Errorf("redis URL: %w", err)
	}
	if o.PasswordFile != "" {
		e.CredentialsProviderContext = func(context.Context) (string, string, error) {
			password, err := os.ReadFile(o.PasswordFile)
			return e.Username, strings.TrimRight(string(password), "\r\n"), err
		}
		if _, _, err := e.CredentialsProviderContext(context.Background()); err != nil {
			return nil, fmt.Errorf("redis password file: %w", err)
		}
	}
	timeout := max(o.Timeout, minReplyTimeout)
	e.ReadTimeout, e.WriteTimeout, e.PoolTimeout, e.DialTimeout = timeout, timeout, timeout, 2*timeout
	if o.TLS != nil {
		e.Dialer = func(ctx context.Context, network, addr string) (net.Conn, error) {
			dialer := tls.Dialer{NetDialer: &net.Dialer{Timeout: e.DialTimeout}, Config: o.TLS()}
			return dialer.DialContext(ctx, network, addr)
		}
	}
	// go-redis would send a script again when its reply is lost, and charge twice.
	e.MaxRetries, e.DialerRetries = -1, 1
	e.PoolSize, e.Protocol, e.DisableIdentity = 8, 2, true
	e.MaintNotificationsConfig = &maintnotifications.Config{Mode: maintnotifications.ModeDisabled}
	return e, nil
}

// parseURL never quotes its input in an error, since it may hold a password.
func parseURL(raw string) (*endpoint, error) {
	scheme, rest, _ := strings.Cut(raw, "://")
	if scheme != "redis" && scheme != "rediss" && scheme != "unix" {
		return nil, errors.New("it must start with redis://, rediss:// or unix://")
	}
	// net/url does not take a list of hosts, so they are cut out first.
	end := strings.IndexAny(rest+"/", "/?")
	start := strings.LastIndexByte(rest[:end], '@') + 1
	u, err := url.Parse("redis://" + rest[:start] + "host" + rest[end:])
	if err != nil || strings.Contains(rest, "#") || scheme != "unix" && strings.Contains(u.Path, "@") {
		return nil, errors.New("it is malformed; write characters such as / ? # % in a password as %2F %3F %23 %25")
	}

	e := &endpoint{unix: scheme == "unix"}
	e.Username = u.User.Username()
	e.Password, _ = u.User.Password()
	if scheme == "rediss" {
		e.TLSConfig = &tls.Config{MinVersion: tls.VersionTLS12}
	}
	query, err := url.ParseQuery(u.RawQuery)
	if err != nil {
		return nil, errors.New("its query is malformed")
	}
	take := func(name string) []string {
		defer query.Del(name)
		return query[name]
	}
	e.MasterName = cmp.Or(take("master_name")...)
	e.SentinelUsername, e.SentinelPassword = cmp.Or(take("sentinel_username")...), cmp.Or(take("sentinel_password")...)
	if e.sharded, err = strconv.ParseBool(cmp.Or(cmp.Or(take("sharded")...), "false")); err != nil {
		return nil, errors.New("sharded must be true or false")
	}
	db, hosts := cmp.Or(take("db")...), append(strings.Split(rest[start:end], ","), take("addr")...)
	if len(query) > 0 {
		return nil, errors.New("its query may only hold addr, db, master_name, sentinel_username, sentinel_password and sharded")
	}

	if e.unix {
		e.Addrs = []string{u.Path}
	} else {
		db = cmp.Or(db, strings.Trim(u.Path, "/"))
		if e.Addrs, err = withPorts(hosts, e.MasterName != ""); err != nil {
			return nil, err
		}
	}
	if e.DB, err = strconv.Atoi(cmp.Or(db, "0")); err != nil || e.DB < 0 {
		return nil, errors.New("the database must be a number")
	}
	return e, nil
}

func withPorts(hosts []string, sentinels bool) ([]string, error) {
	usual := "6379"
	if sentinels {
		usual = "26379"
	}
	for i, addr := range hosts {
		host, port, err := net.SplitHostPort(addr)
		if err != nil {
			host, port = strings.Trim(addr, "[]"), usual
		}
		if _, err := strconv.ParseUint(port, 10, 16); err != nil || host == "" {
			return nil, errors.New("each server must be a host or host:port")
		}
		hosts[i] = net.JoinHostPort(host, port)
	}
	return hosts, nil
}

// client connects as the URL says. A lone address may yet prove to be a cluster.
func (e *endpoint) client() goredis.UniversalClient {
	switch {
	case e.MasterName != "":
		return goredis.NewFailoverClient(e.Failover())
	case len(e.Addrs) > 1:
		return e.cluster()
	}
	options := e.Simple()
	if e.unix {
		options.Network = "unix"
	}
	return goredis.NewClient(options)
}

func (e *endpoint) cluster() *goredis.ClusterClient {
	return goredis.NewClusterClient(e.Cluster())
}
