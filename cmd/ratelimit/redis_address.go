package main

import (
	"cmp"
	"errors"
	"maps"
	"net/url"
	"path/filepath"
	"strings"
)

// A redisAddress is what REDIS_URL says of one server, as envoyproxy/ratelimit's
// client reads it: host:port, or a URL with credentials and a database.
type redisAddress struct {
	scheme, host   string
	user, password string
	query          url.Values // the parts that Tollgate's own URLs take
}

// splitServers cuts a list at its commas, except those within a URL's credentials.
func splitServers(list string) (servers []string) {
	for list != "" {
		// own runs up to the next URL.
		own, _, _ := strings.Cut(strings.ReplaceAll(list, ",rediss://", ",redis://s"), ",redis://")
		from := max(strings.LastIndexByte(own, '@'), 0)
		if strings.Contains(own, "password=") {
			from = len(own)
		}
		end, rest, _ := strings.Cut(list[from:], ",")
		servers, list = append(servers, strings.TrimSpace(list[:from]+end)), strings.TrimSpace(rest)
	}
	return servers
}

// parseAddress never quotes its input in an error, since it may hold a password.
func parseAddress(text string) (a redisAddress, _ error) {
	a.query = url.Values{}
	if !strings.Contains(text, "://") {
		text = "//" + text
	}
	u, err := url.Parse(text)
	if err != nil || u.Fragment != "" || u.Scheme != "unix" && strings.Contains(u.Path, "@") {
		return a, errors.New("it is malformed; write characters such as / ? # % in a password as %2F %3F %23 %25")
	}
	if a.scheme, a.host = u.Scheme, u.Host; strings.HasPrefix(a.host, ":") {
		a.host = "localhost" + a.host
	}
	given := u.Query()
	password, _ := u.User.Password()
	a.user, a.password = cmp.Or(u.User.Username(), given.Get("username")), cmp.Or(password, given.Get("password"))
	if u.Scheme == "unix" {
		a.host = u.Path
	} else if db := strings.Trim(u.Path, "/"); db != "" {
		given.Set("db", db)
	}
	// That client passes over parameters that it does not know.
	for _, name := range []string{"db", "addr", "sharded", "master_name", "sentinel_username", "sentinel_password"} {
		if given.Has(name) {
			a.query[name] = given[name]
		}
	}
	return a, nil
}

// joinAddresses makes one address of several servers. What any of them says holds for all.
func joinAddresses(servers []string, overUnix bool) (redisAddress, error) {
	all := redisAddress{scheme: "redis", query: url.Values{}}
	if path := strings.Join(servers, ","); overUnix && !strings.Contains(path, "://") {
		if all.scheme, all.host = "unix", path; !strings.HasPrefix(path, "@") {
			all.host, _ = filepath.Abs(path)
		}
		return all, nil
	}
	var hosts []string
	for _, server := range servers {
		a, err := parseAddress(server)
		if err != nil {
			return all, err
		}
		hosts, all.scheme = append(hosts, a.host), cmp.Or(a.scheme, all.scheme)
		all.user, all.password = cmp.Or(a.user, all.user), cmp.Or(a.password, all.password)
		maps.Copy(all.query, a.query)
	}
	all.host = strings.Join(hosts, ",")
	return all, nil
}

// setCredentials takes "password" or "user:password", which wins over the URL's.
func (a *redisAddress) setCredentials(auth string) {
	user, password, ok := strings.Cut(auth, ":")
	if !ok {
		user, password = "", auth
	}
	a.user, a.password = cmp.Or(user, a.user), cmp.Or(password, a.password)
}

// aimAtSentinels gives them the credentials in their URLs, unless auth has others. A
// password alone is tried on the master too, which does no harm if that has none.
func (a *redisAddress) aimAtSentinels(master, auth string) {
	sentinels := *a
	a.query.Set("master_name", master)
	if sentinels.setCredentials(auth); sentinels.password != "" {
		a.query.Set("sentinel_username", sentinels.user)
		a.query.Set("sentinel_password", sentinels.password)
	}
	if a.user != "" && auth == "" {
		a.user, a.password = "", ""
	}
}

// url returns the address as --redis-url takes it.
func (a *redisAddress) url() string {
	u := url.URL{Scheme: a.scheme, Host: a.host}
	switch {
	case a.scheme == "unix" && strings.HasPrefix(a.host, "@"):
		u.Host, u.Path = "", "/"
		a.query.Set("addr", a.host)
	case a.scheme == "unix":
		u.Host, u.Path = "", a.host
	case a.query.Has("db"):
		u.Path = "/" + a.query.Get("db")
		a.query.Del("db")
	}
	if a.password != "" {
		u.User = url.UserPassword(a.user, a.password)
	} else if a.user != "" {
		u.User = url.User(a.user)
	}
	u.RawQuery = a.query.Encode()
	return u.String()
}
