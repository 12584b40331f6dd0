package redis

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"

	"time"

	goredis "github.com/redis/go-redis/v9"
)

// A connector holds the connection in use. A lone address is first taken for a lone server.
// If it proves to be a cluster's node, the connector changes to the whole cluster for good.
type connector struct {
	endpoint *endpoint
	log      *slog.Logger
	inUse    atomic.Pointer[connection]

	// ignoredDatabase is for the warning that a cluster has no use for the URL's database.
	ignoredDatabase sync.Once

	joining sync.Mutex
	// failedAt is when a redirect last led to no cluster that could be used.
	failedAt time.Time
	// replaced stay open until the store closes, since they may have commands in flight.
	replaced []*connection
}

func newConnector(e *endpoint, log *slog.Logger) *connector {
	c := &connector{endpoint: e, log: log}
	c.inUse.Store(newConnection(e.client(), e))
	return c
}

func (c *connector) current() *connection {
	return c.inUse.Load()
}

// joinCluster returns the connection, after replacing it if its lone address is a
// cluster's node. cause is the error that suggests so, if there is one.
func (c *connector) joinCluster(ctx context.Context, cause error) *connection {
	c.joining.Lock()
	defer c.joining.Unlock()
	conn := c.current()
	if conn.cluster != nil {
		return conn
	}
	// A proxy may pass on CLUSTER SLOTS, and its servers must not be reached around it.
	// None passes on CLUSTER MYID, and only Redis itself would answer it with NOPERM.
	err := conn.Do(ctx, "cluster", "myid").Err()
	isNode := err == nil || isReplyOfKind(err, "NOPERM")
	// Some clusters lack that command too. But whatever hands on a redirect means it to be
	// followed, provided that the nodes can be reached from here.
	isSentOn := isRedirect(cause) && time.Since(c.failedAt) >= checkInterval
	if !isNode && !isSentOn {
		return conn
	}
	cluster := newConnection(c.endpoint.cluster(), c.endpoint)
	_, err = cluster.loadMasters(ctx)
	if err != nil || (!isNode && !cluster.reachesAMaster(ctx)) {
		c.failedAt = time.Now()
		_ = cluster.Close()
		return conn
	}
	c.log.Info("Redis is a cluster node; using the whole cluster", "server", conn.name)
	c.warnOfDatabase(sharesDatabase)
	c.inUse.Store(cluster)
	c.replaced = append(c.replaced, conn)
	return cluster
}

// What comes of naming a database in a cluster's URL. Several addresses are taken for a cluster
// from the start, and its client selects no database. A lone address is asked for it, and refuses.
const (
	sharesDatabase  = "Tollgate uses only database 0 of a cluster, so limits and consumers are shared with every other deployment there"
	refusesDatabase = "Redis refuses it, as a cluster does any but 0, so nothing is counted there"
)

// warnOfDatabase says that the URL's database is not used. Whoever names one expects it to keep
// their data apart.
func (c *connector) warnOfDatabase(outcome string) {
	if c.endpoint.DB == 0 {
		return
	}
	c.ignoredDatabase.Do(func() {
		c.log.Warn("the URL names a database, but "+outcome+
			"; keep deployments apart with --key-prefix and --policy-prefix, and take the database out of the URL",
			"database", c.endpoint.DB)
	})
}

func (c *connector) close() error {
	err := c.current().Close()
	for _, conn := range c.replaced {
		err = errors.Join(err, conn.Close())
	}
	return err
}

// A connection is a go-redis client, with its pool of sockets, and what is known of the
// servers behind it.
type connection struct {
	goredis.UniversalClient
	name    string                 // its addresses, for the log
	cluster *goredis.ClusterClient // the same client, or nil if it is not a cluster's
	// surveyed is set once it is known how keys are spread and, in a cluster, where
	// its slots are. Until then go-redis would block a call to find those.
	surveyed atomic.Bool
	// widest is the widest spread that has been seen. It never narrows.
	widest atomic.Int32
	// crossesSlots is set if a cluster lets one script reach all the keys of a node.
	crossesSlots atomic.Bool
	// hasToldOfSlots is set once that has been logged. Only checks use it.
	hasToldOfSlots bool
}

func newConnection(client goredis.UniversalClient, e *endpoint) *connection {
	cluster, _ := client.(*goredis.ClusterClient)
	c := &connection{
		UniversalClient: client,
		name:            strings.Join(e.Addrs, ","),
		cluster:         cluster,
	}
	if cluster != nil || e.sharded {
		c.widest.Store(int32(byTag))
	}
	// Sentinel leads straight to one server, so there is nothing to find out.
	c.surveyed.Store(e.usesSentinel())
	return c
}

// spread takes each key to be on a server of its own until it knows better, which is
// right for any Redis.
func (c *connection) spread() spread {
	if c.cluster == nil && !c.surveyed.Load() {
		return byKey
	}
	return spread(c.widest.Load())
}

// widen records a spread that has been seen, and reports whether it is wider than was known.
func (c *connection) widen(to spread) bool {
	for {
		known := c.widest.Load()
		if known >= int32(to) {
			return false
		}
		if c.widest.CompareAndSwap(known, int32(to)) {
			return true
		}
	}
}

// serverOf names the server that a key's commands are sent to. A proxy counts as one server.
func (c *connection) serverOf(ctx context.Context, key string) (string, error) {
	if c.cluster == nil {
		return c.name, nil
	}
	if !c.surveyed.Load() {
		return "", errNoLayout
	}
	master, err := c.cluster.MasterForKey(ctx, key)
	if err != nil {
		return "", err
	}
	return master.Options().Addr, nil
}

// clientFor returns the client of the server that holds a key, which follows no redirect.
func (c *connection) clientFor(ctx context.Context, key string) goredis.UniversalClient {
	if c.cluster != nil {
		if master, err := c.cluster.MasterForKey(ctx, key); err == nil {
			return master
		}
	}
	return c.UniversalClient
}

// loadMasters has go-redis load a cluster's layout, and returns the addresses of its masters.
func (c *connection) loadMasters(ctx context.Context) (map[string]bool, error) {
	var mu sync.Mutex // go-redis visits the masters in parallel.
	masters := map[string]bool{}
	err := c.cluster.ForEachMaster(ctx, func(_ context.Context, master *goredis.Client) error {
		mu.Lock()
		defer mu.Unlock()
		masters[master.Options().Addr] = true
		return nil
	})
	if err != nil {
		return nil, err
	}
	if len(masters) == 0 {
		return nil, errors.New("the cluster has no slots assigned")
	}
	c.surveyed.Store(true)
	return masters, nil
}

// reachesAMaster reports whether any master answers at the address that its cluster announces.
func (c *connection) reachesAMaster(ctx context.Context) bool {
	var reached atomic.Bool
	_ = c.cluster.ForEachMaster(ctx, func(ctx context.Context, master *goredis.Client) error {
		err := master.Do(ctx, "cluster", "slots").Err()
		if err == nil || isReply(err) {
			reached.Store(true)
		}
		return nil
	})
	return reached.Load()
}

// rediscover asks a cluster for its layout again, in the background.
func (c *connection) rediscover(ctx context.Context) {
	if c.cluster != nil {
		c.cluster.ReloadState(ctx)
	}
}

// go-redis writes a line to standard error for each failed dial. The store
// reports an outage once, so those lines are for debugging.
func init() { goredis.SetLogger(debugLog{}) }

type debugLog struct{}

func (debugLog) Printf(ctx context.Context, format string, args ...any) {
	slog.DebugContext(ctx, fmt.Sprintf(format, args...))
}
