package redis

import (
	"context"
	"crypto/tls"
	"log/slog"
	"net"
	"time"

	goredis "github.com/redis/go-redis/v9"
)

// Options say how to reach Redis. URL, Timeout and Log must be set.
type Options struct {
	// URL is redis[s]://[user:password@]host[:port][,host[:port]...][/db][?query]
	// or unix://[user:password@]/path[?query].
	//
	// Several hosts are a cluster's nodes or, with master_name in the query, Sentinels. The
	// query may also hold addr, cluster, cross_slot, db, sentinel_username, sentinel_password
	// and sharded.
	URL string

	// PasswordFile, if set, names a file that holds the password. It is read for each new
	// connection, so the password can be changed while the store is open.
	PasswordFile string

	// Token, if set, makes the user's password for each new connection, as AWS IAM
	// authentication needs. It requires TLS, a user in the URL, and no other password.
	Token func(ctx context.Context, user string) (string, error)
	// TokenLifetime is how long a connection that was opened with a Token may be used, give or
	// take a tenth, before it is replaced. Zero means for ever.
	TokenLifetime time.Duration

	// TLS, if set, turns TLS on whatever the URL's scheme. It is asked for each new
	// connection, so certificates can be changed while the store is open.
	TLS func() *tls.Config

	// WrapSocket, if set, is given each new socket, and returns the one to use instead. Any
	// TLS runs on top of that.
	WrapSocket func(net.Conn) net.Conn

	// Hook, if set, sees each command that is sent to a server, from the first.
	Hook goredis.Hook

	// Timeout is the longest that a call waits for Redis, if its deadline is not sooner.
	Timeout time.Duration

	// Log is told of outages and recoveries, and of keys that cannot be counted.
	Log *slog.Logger

	// ReplicaID tells this replica from the others that share the Redis, and must not hold
	// an @. If it is empty, a random one is made. Stores with the same one count as one replica.
	ReplicaID string
	// Scope keeps apart the replicas of deployments that share a Redis: [Store.Replicas] and
	// [Store.ReplicaIDs] leave out those of other scopes. It does not change the keys of buckets.
	Scope string
	// PolicyPrefix keeps this store's [Store.Table] apart from others in the same Redis.
	PolicyPrefix string

	// CountersOnly has the store send nothing that envoyproxy/ratelimit would not, for a Redis
	// that refuses scripts. That lasts until [Store.Need] asks for more, though a call that is
	// not on counters always takes a script.
	CountersOnly bool

	// RememberDenials is how long a denial may be repeated without asking Redis, which shields
	// Redis from a flood on an exhausted key. A denial is never repeated past its wait, but a
	// refund or reset on another replica may go unseen for this long. Zero turns it off.
	RememberDenials time.Duration
	// SkipSpentCounters extends RememberDenials to counters that are charged even when they
	// deny. The hits that are denied from memory then go uncounted.
	SkipSpentCounters bool

	// Clock, if set, stands in for both Redis's clock and this replica's, for tests.
	Clock func() time.Time
}
