package redis

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"slices"
	"sync"

	goredis "github.com/redis/go-redis/v9"

	"github.com/tollgate-rls/tollgate/internal/storage"
)

// A proxy sends a whole script to the server of its first key, and says nothing of
// it. So it is found out by experiment: keys are written one by one, and then one
// script looks for them all. Two servers pass for one once in 2^(surveyKeys-1).
const surveyKeys = 24

var surveyScript = loadScript("survey")

// scatteredName is random throughout. twemproxy's default hash sends names that count up
// to one server.
func scatteredName() string { return rand.Text()[:12] }

// survey finds out how the keys of scripts are spread.
func (s *Store) survey(ctx context.Context, conn *connection) error {
	// The second set has one tag, which shows whether a proxy goes by tags.
	var scattered, tagged []string
	id := scatteredName()
	for range surveyKeys {
		name := scatteredName()
		scattered, tagged = append(scattered, storage.KeyPrefix+"{survey"+name+"}"), append(tagged, storage.KeyPrefix+"{survey"+id+"}"+name)
	}
	found := oneServer
	for _, keys := range [][]string{scattered, tagged} {
		together, err := areTogether(ctx, conn, keys)
		if !together && err == nil {
			// The keys may have been lost in between, as in a failover.
			together, err = areTogether(ctx, conn, keys)
		}
		if (isRedirect(err) || goredis.HasErrorPrefix(err, "CROSSSLOT") || goredis.HasErrorPrefix(err, "CLUSTERDOWN")) && s.joinCluster(ctx) != conn {
			return nil
		}
		if err != nil && !goredis.HasErrorPrefix(err, "CROSSSLOT") {
			return err
		}
		if together {
			break
		}
		found++
	}
	if conn.widen(found) {
		s.log.Warn("Redis spreads its keys over several servers, so a call's limits are not charged in one step",
			"server", conn.name, "follows_hash_tags", found == byTag)
	}
	conn.surveyed.Store(true)
	return nil
}

// areTogether fails only if none of the keys can be written, or on a cluster's refusal.
func areTogether(ctx context.Context, conn *connection, keys []string) (bool, error) {
	commands := make([]*command, len(keys))
	for i, key := range keys {
		commands[i] = &command{Cmd: goredis.NewCmd(ctx, "eval", probeScript.source, 1, key)}
	}
	pipeline(ctx, conn, commands)
	var failure error
	for _, c := range commands {
		if failure = cmp.Or(failure, c.Err()); isRedirect(c.Err()) || goredis.HasErrorPrefix(c.Err(), "CLUSTERDOWN") {
			return false, c.Err()
		}
	}
	if failure != nil {
		// One server would take all or none.
		if _, isReply := errors.AsType[goredis.Error](failure); isReply && !goredis.IsOOMError(failure) &&
			slices.ContainsFunc(commands, func(c *command) bool { return c.Err() == nil }) {
			return false, nil
		}
		return false, failure
	}
	count, err := numberOf(surveyScript.Eval(ctx, conn, keys))
	return count == int64(len(keys)), err
}

// learnOfCrossSlot is for a server that has refused a batch for its keys' slots.
func (s *Store) learnOfCrossSlot() {
	if conn := s.conn.Load(); conn.widen(byTag) {
		s.log.Warn("Redis refuses scripts across slots, so a call's limits are no longer charged in one step", "server", conn.name)
	}
}

// joinCluster returns the connection, after replacing it if its lone address is a
// cluster's node.
func (s *Store) joinCluster(ctx context.Context) *connection {
	s.joining.Lock()
	defer s.joining.Unlock()
	conn := s.conn.Load()
	if conn.cluster != nil {
		return conn
	}
	// A proxy may pass on CLUSTER SLOTS, and its servers must not be reached around it.
	// None passes on this, and only Redis itself would say NOPERM.
	if err := conn.Do(ctx, "cluster", "myid").Err(); err != nil && !goredis.HasErrorPrefix(err, "NOPERM") {
		return conn
	}
	cluster := newConnection(s.endpoint.cluster(), s.endpoint)
	if _, err := mastersOf(ctx, cluster); err != nil {
		_ = cluster.Close()
		return conn
	}
	s.log.Info("Redis is a cluster node; using the whole cluster", "server", conn.name)
	s.conn.Store(cluster)
	s.replaced = append(s.replaced, conn) // it may have commands in flight
	return cluster
}

// mastersOf also loads the cluster's layout.
func mastersOf(ctx context.Context, conn *connection) (map[string]bool, error) {
	var mu sync.Mutex
	masters := map[string]bool{}
	err := conn.cluster.ForEachMaster(ctx, func(_ context.Context, master *goredis.Client) error {
		mu.Lock()
		defer mu.Unlock()
		masters[master.Options().Addr] = true
		return nil
	})
	if err == nil && len(masters) == 0 {
		err = errors.New("the cluster has no slots assigned")
	}
	if err == nil {
		conn.surveyed.Store(true)
	}
	return masters, err
}
