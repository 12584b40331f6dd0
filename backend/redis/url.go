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
	if e.maybeCluster, err = strconv.ParseBool(cmp.Or(cmp.Or(take("cluster")...), "false")); err != nil {
		return nil, errors.New("cluster must be true or false")
	}
	db, hosts := cmp.Or(take("db")...), append(strings.Split(rest[start:end], ","), take("addr")...)
	if len(query) > 0 {
		return nil, errors.New("its query may only hold addr, cluster, db, master_name, sentinel_username, sentinel_password and sharded")
	}

	if e.unix {
		e.Addrs = []string{cmp.Or(hosts[len(hosts)-1], u.Path)} // addr can name an abstract socket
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
