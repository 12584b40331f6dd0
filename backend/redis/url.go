package redis

import (
	"cmp"
	"crypto/tls"
	"errors"
	"net"
	"net/url"
	"strconv"
	"strings"
)

const (
	usualRedisPort    = "6379"
	usualSentinelPort = "26379"
)

// parseURL never quotes its input in an error, since it may hold a password. For that reason
// it does not wrap the errors of net/url or strconv either.
func parseURL(raw string) (*endpoint, error) {
	scheme, rest, _ := strings.Cut(raw, "://")
	if scheme != "redis" && scheme != "rediss" && scheme != "unix" {
		return nil, errors.New("it must start with redis://, rediss:// or unix://")
	}
	e := &endpoint{unix: scheme == "unix"}
	if scheme == "rediss" {
		e.TLSConfig = &tls.Config{MinVersion: tls.VersionTLS12}
	}

	// net/url does not take a list of hosts, so they are cut out first.
	hostsEnd := strings.IndexAny(rest+"/", "/?")
	hostsStart := strings.LastIndexByte(rest[:hostsEnd], '@') + 1
	hosts := strings.Split(rest[hostsStart:hostsEnd], ",")
	parsed, err := url.Parse("redis://" + rest[:hostsStart] + "host" + rest[hostsEnd:])
	// A # or a / in a password would cut it short, and leave its start to be taken for a host.
	passwordHasSlash := err == nil && !e.unix && strings.Contains(parsed.Path, "@")
	if err != nil || strings.Contains(rest, "#") || passwordHasSlash {
		return nil, errors.New("it is malformed; write characters such as / ? # % in a password as %2F %3F %23 %25")
	}
	e.Username = parsed.User.Username()
	e.Password, _ = parsed.User.Password()

	db, moreHosts, err := e.readQuery(parsed.RawQuery)
	if err != nil {
		return nil, err
	}
	hosts = append(hosts, moreHosts...)

	if e.unix {
		// An addr in the query can name an abstract socket, which has no path.
		e.Addrs = []string{cmp.Or(hosts[len(hosts)-1], parsed.Path)}
	} else {
		db = cmp.Or(db, strings.Trim(parsed.Path, "/"))
		e.Addrs, err = withPorts(hosts, e.usesSentinel())
		if err != nil {
			return nil, err
		}
	}
	e.DB, err = strconv.Atoi(cmp.Or(db, "0"))
	if err != nil || e.DB < 0 {
		return nil, errors.New("the database must be a number")
	}
	return e, nil
}

// readQuery sets what only the query can say, and returns what the rest of the URL may say too.
func (e *endpoint) readQuery(raw string) (db string, hosts []string, err error) {
	query, err := url.ParseQuery(raw)
	if err != nil {
		return "", nil, errors.New("its query is malformed")
	}
	// Each parameter is removed as it is read, so any that are left are unknown.
	takeAll := func(name string) []string {
		values := query[name]
		query.Del(name)
		return values
	}
	take := func(name string) string { return cmp.Or(takeAll(name)...) }

	e.MasterName = take("master_name")
	e.SentinelUsername = take("sentinel_username")
	e.SentinelPassword = take("sentinel_password")
	e.sharded, err = strconv.ParseBool(cmp.Or(take("sharded"), "false"))
	if err != nil {
		return "", nil, errors.New("sharded must be true or false")
	}
	e.maybeCluster, err = strconv.ParseBool(cmp.Or(take("cluster"), "false"))
	if err != nil {
		return "", nil, errors.New("cluster must be true or false")
	}
	crossesSlots, err := strconv.ParseBool(cmp.Or(take("cross_slot"), "true"))
	if err != nil {
		return "", nil, errors.New("cross_slot must be true or false")
	}
	e.keepsSlotsApart = !crossesSlots
	db = take("db")
	hosts = takeAll("addr")
	if len(query) > 0 {
		const known = "addr, cluster, cross_slot, db, master_name, sentinel_username, sentinel_password and sharded"
		return "", nil, errors.New("its query may only hold " + known)
	}
	return db, hosts, nil
}

// withPorts gives the usual port to each host that has none.
func withPorts(hosts []string, areSentinels bool) ([]string, error) {
	usualPort := usualRedisPort
	if areSentinels {
		usualPort = usualSentinelPort
	}
	for i, addr := range hosts {
		host, port, err := net.SplitHostPort(addr)
		if err != nil {
			host = strings.Trim(addr, "[]") // JoinHostPort puts back those of an IPv6 address.
			port = usualPort
		}
		_, err = strconv.ParseUint(port, 10, 16)
		if err != nil || host == "" {
			return nil, errors.New("each server must be a host or host:port")
		}
		hosts[i] = net.JoinHostPort(host, port)
	}
	return hosts, nil
}
