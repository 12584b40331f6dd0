package redischeck

import (
	"errors"
	"regexp"
	"slices"
	"strings"

	goredis "github.com/redis/go-redis/v9"
)

// A cause is a kind of error, known by what its text holds.
type cause struct {
	signs   []string
	message string
	fix     string
	// stopsAll is set if nothing else can be learnt by trying.
	stopsAll bool
}

// causes are tried in order.
var causes = []cause{
	{
		signs:    []string{"NOAUTH", "WRONGPASS", "invalid password", "invalid username"},
		message:  "Redis does not let this user sign in",
		fix:      "give the user and password in the URL or --redis-password-file, and a Sentinel's in sentinel_password",
		stopsAll: true,
	},
	{
		signs:    []string{"READONLY", "read only replica", "MASTERDOWN"},
		message:  "Redis is a read-only replica",
		fix:      "use the primary's address, or Sentinel",
		stopsAll: true,
	},
	{
		signs:    []string{"OOM "},
		message:  "Redis is full, and refuses writes",
		fix:      "raise maxmemory, or free some memory",
		stopsAll: true,
	},
	{
		signs:    []string{"MISCONF", "NOREPLICAS"},
		message:  "Redis has stopped taking writes",
		fix:      "mend its disk or its replicas, as the error says",
		stopsAll: true,
	},
	{
		signs:    []string{"LOADING", "BUSY "},
		message:  "Redis is not ready",
		fix:      "check again when it has loaded its data, or finished its script",
		stopsAll: true,
	},
	{
		signs:    []string{"CLUSTERDOWN", "no slots assigned"},
		message:  "some of the cluster's slots have no master",
		fix:      "bring its shards up, and see CLUSTER INFO",
		stopsAll: true,
	},
	{
		signs:    []string{"DB index", "SELECT is not allowed"},
		message:  "Redis does not have the URL's database",
		fix:      "take the database out of the URL, and separate data with --key-prefix and --policy-prefix",
		stopsAll: true,
	},
	{
		signs:    []string{"x509:", "tls:"},
		message:  "TLS fails",
		fix:      "give the authority in --redis-tls-ca, the certificate's name in --redis-tls-name, and any client certificate in --redis-tls-cert",
		stopsAll: true,
	},
	{
		signs:    []string{"sentinels"},
		message:  "no Sentinel names a master",
		fix:      "check the Sentinels' addresses, master_name and sentinel_password",
		stopsAll: true,
	},
	{
		signs:   []string{"MOVED "},
		message: "Redis is a cluster's node, but the cluster cannot be joined",
		fix:     "allow +cluster|slots and +cluster|shards, and make sure that the addresses it announces can be reached",
	},
	{
		signs:   []string{errMiscounted.Error()},
		message: "Redis reports no error, but does not count rightly",
		fix:     "make sure that it evicts no keys, and that any proxy always sends a key to the same server",
	},
}

var (
	refused = cause{
		signs:   []string{"NOPERM", "ACL failure", "user executing the script", "unknown command", "command called from"},
		message: "Redis refuses a command",
		fix:     "give the user the permissions in docs/redis.md",
	}
	unreachable = cause{
		message:  "Redis does not answer",
		fix:      "check the address and the network, and that the URL starts with rediss:// if, and only if, Redis uses TLS",
		stopsAll: true,
	}
	otherError = cause{
		message: "Redis answers with an error",
		fix:     "see Redis's log; Tollgate needs Redis 6.2 or later, or Valkey, with Lua scripts",
	}
)

func (c cause) explains(err error) bool {
	return slices.ContainsFunc(c.signs, func(sign string) bool { return strings.Contains(err.Error(), sign) })
}

func causeOf(err error) cause {
	for _, known := range causes {
		if known.explains(err) {
			return known
		}
	}
	if refused.explains(err) {
		return refused
	}
	if isReply(err) {
		return otherError
	}
	return unreachable
}

// isReply reports whether an error came from a server, and not from the network.
func isReply(err error) bool {
	_, ok := errors.AsType[goredis.Error](err)
	return ok
}

func startsWith(err error, prefixes ...string) bool {
	return slices.ContainsFunc(prefixes, func(prefix string) bool { return goredis.HasErrorPrefix(err, prefix) })
}

// isRoutine reports whether a command's outcome is one that the stores take in their stride.
func isRoutine(err error) bool {
	return err == nil || errors.Is(err, goredis.Nil) || startsWith(err, "NOSCRIPT", "MOVED ", "ASK ", "TRYAGAIN", "CROSSSLOT")
}

// ranNothing reports whether a command was turned away whole, and so wrote nothing.
func ranNothing(err error) bool {
	return err != nil && startsWith(err, "NOSCRIPT", "MOVED ", "ASK ", "CROSSSLOT", "NOPERM", "unknown command")
}

// echo matches where Redis starts to repeat a command's arguments, which for AUTH are the
// password, or to give the place in a script, which helps no operator.
var echo = regexp.MustCompile(`(?s)(,? with args beginning with|\.? script: [0-9a-f]{40}).*`)

// describe returns an error's text, made safe to print.
func describe(err error) string {
	return strings.TrimSpace(echo.ReplaceAllString(err.Error(), ""))
}
