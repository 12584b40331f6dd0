package main

import (
	"cmp"
	"errors"
	"maps"
	"net/url"
	"path/filepath"
	"strings"
)

// A redisAddress is what REDIS_URL says of one server, or of several together. It is read
// as envoyproxy/ratelimit's client reads it: host:port, or a URL with credentials and a
// database. Other variables then add to it, and url writes it in Tollgate's own form.
type redisAddress struct {
	scheme string
	// host is host:port, a list of those with commas between, or the path of a Unix socket.
	host     string
	user     string
	password string
	// query has only parameters that Tollgate's own URLs take.
	query url.Values
}

// keptParameters are those of a URL that are passed on. The rest are dropped without a
// fault, since envoyproxy/ratelimit's client also passes over those that it does not know.
var keptParameters = []string{"db", "addr", "sharded", "master_name", "sentinel_username", "sentinel_password"}

// errMalformedURL quotes nothing of the URL, which may hold a password.
var errMalformedURL = errors.New("it is malformed; write characters such as / ? # % in a password as %2F %3F %23 %25")

// splitServers cuts a list at its commas, except those within a URL's credentials.
func splitServers(list string) []string {
	var servers []string
	for list != "" {
		from := endOfCredentials(list)
		end, rest, _ := strings.Cut(list[from:], ",")
		servers = append(servers, strings.TrimSpace(list[:from]+end))
		list = strings.TrimSpace(rest)
	}
	return servers
}

// endOfCredentials returns the offset in a list of servers before which a comma may be part
// of the first server's credentials.
func endOfCredentials(list string) int {
	// Only the text before the next URL can belong to the first server.
	first, _, _ := strings.Cut(list, ",redis://")
	first, _, _ = strings.Cut(first, ",rediss://")

	// Nothing marks the end of a password in the query, so it may take up all that text.
	if strings.Contains(first, "password=") {
		return len(first)
	}
	return max(strings.LastIndexByte(first, '@'), 0)
}

// parseAddress reads host:port, or the URL of one server.
func parseAddress(text string) (redisAddress, error) {
	if !strings.Contains(text, "://") {
		text = "//" + text // or else the host would be taken for a scheme
	}
	u, err := url.Parse(text)
	if err != nil {
		return redisAddress{}, errMalformedURL
	}
	// A password with a bare # or / can still parse, but its end lands in the fragment or
	// the path, and its start would be taken for the host.
	isUnix := u.Scheme == "unix"
	credentialsInPath := !isUnix && strings.Contains(u.Path, "@")
	if u.Fragment != "" || credentialsInPath {
		return redisAddress{}, errMalformedURL
	}

	given := u.Query()
	password, _ := u.User.Password()
	address := redisAddress{
		scheme:   u.Scheme,
		host:     u.Host,
		user:     cmp.Or(u.User.Username(), given.Get("username")),
		password: cmp.Or(password, given.Get("password")),
		query:    url.Values{},
	}
	if strings.HasPrefix(address.host, ":") {
		address.host = "localhost" + address.host
	}
	if isUnix {
		address.host = u.Path
	} else if db := strings.Trim(u.Path, "/"); db != "" {
		given.Set("db", db) // the path wins over a db in the query
	}
	for _, name := range keptParameters {
		if given.Has(name) {
			address.query[name] = given[name]
		}
	}
	return address, nil
}

// joinAddresses makes one address of several servers. What any of them says holds for all,
// and where they differ the last wins. Even with an error, the address can be added to.
func joinAddresses(servers []string, overUnix bool) (redisAddress, error) {
	// A socket's path may have commas in it, so the list is put together again.
	path := strings.Join(servers, ",")
	if overUnix && !strings.Contains(path, "://") {
		return socketAddress(path), nil
	}

	all := redisAddress{scheme: "redis", query: url.Values{}}
	var hosts []string
	for _, server := range servers {
		address, err := parseAddress(server)
		if err != nil {
			return all, err
		}
		hosts = append(hosts, address.host)
		all.scheme = cmp.Or(address.scheme, all.scheme)
		all.user = cmp.Or(address.user, all.user)
		all.password = cmp.Or(address.password, all.password)
		maps.Copy(all.query, address.query)
	}
	all.host = strings.Join(hosts, ",")
	return all, nil
}

func socketAddress(path string) redisAddress {
	// A URL can only hold an absolute path.
	if !isAbstractSocket(path) {
		path, _ = filepath.Abs(path)
	}
	return redisAddress{scheme: "unix", host: path, query: url.Values{}}
}

// isAbstractSocket reports whether a Unix socket has a name, as Linux allows, and no file.
func isAbstractSocket(path string) bool { return strings.HasPrefix(path, "@") }

// setCredentials takes "password" or "user:password". Each part that is not empty wins over
// the URL's.
func (a *redisAddress) setCredentials(auth string) {
	user, password, hasUser := strings.Cut(auth, ":")
	if !hasUser {
		user = ""
		password = auth
	}
	a.user = cmp.Or(user, a.user)
	a.password = cmp.Or(password, a.password)
}

// useSentinels says that the hosts are the sentinels of a master. They get the credentials
// in their URLs, unless auth has others.
func (a *redisAddress) useSentinels(master, auth string) {
	a.query.Set("master_name", master)

	sentinels := redisAddress{user: a.user, password: a.password}
	sentinels.setCredentials(auth)
	if sentinels.password != "" {
		a.query.Set("sentinel_username", sentinels.user)
		a.query.Set("sentinel_password", sentinels.password)
	}

	// A user from the URLs is then the sentinels' alone. A password without a user is tried
	// on the master too, which does no harm if that has none.
	if a.user != "" && auth == "" {
		a.user = ""
		a.password = ""
	}
}

// url returns the address as --redis-url takes it. It moves parts into and out of the
// address's query, so it can be called only once.
func (a *redisAddress) url() string {
	u := url.URL{Scheme: a.scheme}
	switch {
	case a.scheme == "unix" && isAbstractSocket(a.host):
		u.Path = "/"
		a.query.Set("addr", a.host)
	case a.scheme == "unix":
		u.Path = a.host
	default:
		u.Host = a.host
		if a.query.Has("db") {
			u.Path = "/" + a.query.Get("db")
			a.query.Del("db")
		}
	}
	if a.password != "" {
		u.User = url.UserPassword(a.user, a.password)
	} else if a.user != "" {
		u.User = url.User(a.user)
	}
	u.RawQuery = a.query.Encode()
	return u.String()
}
