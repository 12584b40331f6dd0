package redis

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	goredis "github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/maintnotifications"

	"github.com/tollgate-rls/tollgate/internal/usertext"
)

const (
	// Redis gets at least this long to answer before it counts as failing, however
	// soon callers give up, so that load alone does not open the breaker.
	minReplyTimeout = 300 * time.Millisecond
	// tokenTimeout bounds the wait for the credentials that sign a token.
	tokenTimeout = 5 * time.Second
)

// An endpoint is Options made ready for go-redis.
type endpoint struct {
	goredis.UniversalOptions
	unix bool // the address is a Unix socket's
	// sharded is for a proxy that spreads keys over servers and, unlike a
	// cluster, would send a whole script to the server of its first key.
	sharded bool
	// maybeCluster asks at once whether a lone address is a cluster's node.
	maybeCluster bool
	// keepsSlotsApart sends a cluster no script across slots, even if it would take one.
	keepsSlotsApart bool
	// hooks are given to the client of each server.
	hooks []goredis.Hook
}

func (o *Options) endpoint() (*endpoint, error) {
	e, err := parseURL(o.URL)
	if err != nil {
		return nil, fmt.Errorf("redis URL: %w", err)
	}
	if o.PasswordFile != "" {
		if err := e.usePasswordFile(o.PasswordFile); err != nil {
			return nil, fmt.Errorf("redis password file: %w", err)
		}
	}
	if o.Token != nil {
		if err := e.useTokens(o); err != nil {
			return nil, err
		}
	}
	e.setTimeouts(max(o.Timeout, minReplyTimeout))
	e.setDialer(o)
	e.setClientBehavior()
	return e, nil
}

func (e *endpoint) usePasswordFile(path string) error {
	e.CredentialsProviderContext = func(context.Context) (string, string, error) {
		password, err := usertext.ReadFile(path)
		return e.Username, strings.TrimRight(string(password), "\r\n"), err
	}
	// A file that cannot be read is a bad option, and should not pass for an outage.
	_, _, err := e.CredentialsProviderContext(context.Background())
	return err
}

func (e *endpoint) useTokens(o *Options) error {
	hasPassword := e.Password != "" || o.PasswordFile != ""
	hasTLS := e.TLSConfig != nil || o.TLS != nil
	if e.Username == "" || hasPassword || !hasTLS {
		return errors.New("redis: AWS IAM authentication needs a user, no password, and TLS, as in rediss://user@host")
	}
	e.ConnMaxLifetime = o.TokenLifetime
	// The jitter keeps connections that were opened together from being replaced together.
	e.ConnMaxLifetimeJitter = o.TokenLifetime / 10
	e.CredentialsProviderContext = func(ctx context.Context) (string, string, error) {
		ctx, cancel := context.WithTimeout(ctx, tokenTimeout)
		defer cancel()
		token, err := o.Token(ctx, e.Username)
		return e.Username, token, err
	}
	return nil
}

func (e *endpoint) setTimeouts(reply time.Duration) {
	e.ReadTimeout = reply
	e.WriteTimeout = reply
	e.PoolTimeout = reply
	e.DialTimeout = 2 * reply // It covers the TLS handshake too.
}

func (e *endpoint) setDialer(o *Options) {
	d := dialer{timeout: e.DialTimeout, wrap: o.WrapSocket, urlAddrs: e.Addrs}
	if o.TLS != nil {
		d.secure = o.TLS
		// The dialer does the TLS, but go-redis chooses a cluster's TLS ports by this.
		e.TLSConfig = o.TLS()
	} else if e.TLSConfig != nil {
		d.secure = e.TLSConfig.Clone
	}
	e.Dialer = d.dial
}

// setClientBehavior turns off what go-redis would do of its own accord.
func (e *endpoint) setClientBehavior() {
	const off = -1 // To go-redis, zero means its default.

	// It would send a script again when its reply is lost, and charge twice.
	e.MaxRetries = off
	e.DialerRetries = 1
	// It would also sleep before it follows a redirect.
	e.MinRetryBackoff = off
	e.MaxRetryBackoff = off

	// One pool serves a server's two lanes, and the trips that follow redirects.
	e.PoolSize = 2*maxInFlight + maxFollowing
	e.PipelinePoolSize = off

	// Proxies may know neither the newer protocol nor the CLIENT commands that the other two send.
	e.Protocol = 2
	e.DisableIdentity = true
	e.MaintNotificationsConfig = &maintnotifications.Config{Mode: maintnotifications.ModeDisabled}
}

func (e *endpoint) usesSentinel() bool {
	return e.MasterName != ""
}

// client connects as the URL says. A lone address may yet prove to be a cluster.
func (e *endpoint) client() goredis.UniversalClient {
	var client *goredis.Client
	switch {
	case e.usesSentinel():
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
	e.addHooks(client)
	return client
}

func (e *endpoint) cluster() *goredis.ClusterClient {
	cluster := goredis.NewClusterClient(e.Cluster())
	cluster.OnNewNode(e.addHooks)
	return cluster
}

func (e *endpoint) addHooks(client *goredis.Client) {
	for _, hook := range e.hooks {
		client.AddHook(hook)
	}
}
