package redisstore

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"

	goredis "github.com/redis/go-redis/v9"
)

var errNoLayout = errors.New("no node of the redis cluster has answered yet")

// A connection is a go-redis client and what is known of the servers behind it.
type connection struct {
	goredis.UniversalClient
	name    string
	cluster *goredis.ClusterClient // or nil
	sharded bool
	// surveyed is set once it is known whether this is a cluster and, if so,
	// where its slots are. Until then go-redis would block a call to find out.
	surveyed atomic.Bool
}

func newConnection(client goredis.UniversalClient, e *endpoint) *connection {
	cluster, _ := client.(*goredis.ClusterClient)
	return &connection{
		UniversalClient: client, name: strings.Join(e.Addrs, ","),
		cluster: cluster, sharded: e.sharded || cluster != nil,
	}
}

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

// rediscover asks a cluster for its layout again, in the background.
func (c *connection) rediscover(ctx context.Context) {
	if c.cluster != nil {
		c.cluster.ReloadState(ctx)
	}
}

// survey finds out what is behind the connection, and replaces it if a lone
// address proves to be a cluster node.
func (s *Store) survey(ctx context.Context) error {
	conn := s.conn.Load()
	if conn.cluster != nil {
		return s.surveyCluster(ctx, conn)
	}
	if conn.surveyed.Load() {
		return nil
	}
	// Unlike CLUSTER INFO, this needs no further permission and passes proxies.
	err := conn.MGet(ctx, keyPrefix+"{a}", keyPrefix+"{b}").Err()
	if !isClusterError(err) {
		conn.surveyed.Store(err == nil)
		return err
	}
	s.log.Info("Redis is a cluster node; using the whole cluster", "server", conn.name)
	cluster := newConnection(s.endpoint.cluster(), s.endpoint)
	s.conn.Store(cluster)
	return errors.Join(s.surveyCluster(ctx, cluster), conn.Close())
}

func isClusterError(err error) bool {
	return goredis.HasErrorPrefix(err, "CROSSSLOT") || goredis.HasErrorPrefix(err, "CLUSTERDOWN") ||
		goredis.HasErrorPrefix(err, "MOVED")
}

func (s *Store) surveyCluster(ctx context.Context, conn *connection) error {
	var mu sync.Mutex
	masters := map[string]bool{}
	err := conn.cluster.ForEachMaster(ctx, func(_ context.Context, master *goredis.Client) error {
		mu.Lock()
		defer mu.Unlock()
		masters[master.Options().Addr] = true
		return nil
	})
	if err != nil {
		return err
	}
	conn.surveyed.Store(true)
	s.closeLanesExcept(masters)
	return nil
}

// go-redis writes a line to standard error for each failed dial. The store
// reports an outage once, so those lines are for debugging.
func init() { goredis.SetLogger(debugLog{}) }

type debugLog struct{}

func (debugLog) Printf(ctx context.Context, format string, args ...any) {
	slog.DebugContext(ctx, fmt.Sprintf(format, args...))
}
