package redis

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"time"

	goredis "github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/maintnotifications"

	"net"

	"github.com/tollgate-rls/tollgate/internal/usertext"
)

// Redis gets at least this long to answer before it counts as failing, however
// soon callers give up, so that load alone does not open the breaker.
const minReplyTimeout = 300 * time.Millisecond

// tokenTimeout bounds the wait for the credentials that sign a token.
const tokenTimeout = 5 * time.Second

// Options say how to reach Redis.
type Options struct {
	// ReplicaID is made up if it is empty.
	ReplicaID string

	// URL is redis[s]://[user:password@]host[:port][,host[:port]...][/db][?query]
	// or unix://[user:password@]/path[?query].
	URL          string
	PasswordFile string // read at each new connection
	// Token, if set, makes the user's password for each new connection, which is then
	// replaced before it is TokenLifetime old.
	Token         func(ctx context.Context, user string) (string, error)
	TokenLifetime time.Duration
	TLS           func() *tls.Config // asked at each new connection; turns TLS on whatever the scheme
	Timeout       time.Duration
	Log           *slog.Logger

	// WrapSocket, if set, is applied to each new socket, beneath any TLS.
	WrapSocket func(net.Conn) net.Conn

	// Scope is the --key-prefix. Replicas count, and learn from, those with the same.
	Scope string
	// PolicyPrefix keeps a policy table apart from others in the same Redis.
	PolicyPrefix string

	// CountersOnly sends nothing that envoyproxy/ratelimit would not, until Need is called
	// or a call needs a script.
	CountersOnly bool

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
	// maybeCluster asks at once whether a lone address is a cluster's node.
	maybeCluster bool
}

func (o *Options) endpoint() (*endpoint, error) {
	e, err := parseURL(o.URL)
	if err != nil {
		return nil, fmt.Errorf("redis URL: %w", err)
	}
	if o.PasswordFile != "" {
		e.CredentialsProviderContext = func(context.Context) (string, string, error) {
			password, err := usertext.ReadFile(o.PasswordFile)
			return e.Username, strings.TrimRight(string(password), "\r\n"), err
		}
		if _, _, err := e.CredentialsProviderContext(context.Background()); err != nil {
			return nil, fmt.Errorf("redis password file: %w", err)
		}
	}
	if o.Token != nil {
		if e.Username == "" || e.Password != "" || o.PasswordFile != "" || e.TLSConfig == nil && o.TLS == nil {
			return nil, errors.New("redis: AWS IAM authentication needs a user, no password, and TLS, as in rediss://user@host")
		}
		e.ConnMaxLifetime, e.ConnMaxLifetimeJitter = o.TokenLifetime, o.TokenLifetime/10
		e.CredentialsProviderContext = func(ctx context.Context) (string, string, error) {
			ctx, cancel := context.WithTimeout(ctx, tokenTimeout)
			defer cancel()
			token, err := o.Token(ctx, e.Username)
			return e.Username, token, err
		}
	}
	timeout := max(o.Timeout, minReplyTimeout)
	e.ReadTimeout, e.WriteTimeout, e.PoolTimeout, e.DialTimeout = timeout, timeout, timeout, 2*timeout
	secure := o.TLS
	if secure != nil {
		e.TLSConfig = secure() // by this, go-redis chooses a cluster's TLS ports
	} else if e.TLSConfig != nil {
		secure = e.TLSConfig.Clone
	}
	e.Dialer = dialer{timeout: e.DialTimeout, wrap: o.WrapSocket, secure: secure}.dial
	// go-redis would send a script again when its reply is lost, and charge twice.
	e.MaxRetries, e.DialerRetries = -1, 1
	// It would also sleep before it follows a redirect.
	e.MinRetryBackoff, e.MaxRetryBackoff = -1, -1
	e.PoolSize, e.PipelinePoolSize, e.Protocol, e.DisableIdentity = 2*maxInFlight+maxDetours, -1, 2, true
	e.MaintNotificationsConfig = &maintnotifications.Config{Mode: maintnotifications.ModeDisabled}
	return e, nil
}

// client connects as the URL says. A lone address may yet prove to be a cluster.
func (e *endpoint) client() goredis.UniversalClient {
	var client *goredis.Client
	switch {
	case e.MasterName != "":
		client = goredis.NewFailoverClient(e.Failover())
	case len(e.Addrs) > 1:
		return e.cluster()
	default:
		options := e.Simple()
		if e.unix {
			options.Network = "unix"
		}
		client = goredis.NewClient(options)
	}
	client.AddHook(plainHandshake{})
	return client
}

func (e *endpoint) cluster() *goredis.ClusterClient {
	cluster := goredis.NewClusterClient(e.Cluster())
	cluster.OnNewNode(func(node *goredis.Client) { node.AddHook(plainHandshake{}) })
	return cluster
}
