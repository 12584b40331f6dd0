package redis

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"github.com/tollgate-rls/tollgate/internal/storage"
)

// A cluster runs a script for the keys of one slot, and nearly every call has a slot of its own.
// Starting a script costs Redis twice what deciding a call does. So where a cluster allows it,
// the calls for one node share a script that has the flag allow-cross-slot-keys, and is given its
// keys as plain arguments.
//
// The node still refuses any key that is not its own. The script reads every key before it
// writes one, and returns nothing if one is refused. Its calls then go again, slot by slot, and
// follow redirects as any call does.

// acrossSlotsHeader is the first line of such a script. Redis 6.2 cannot compile it.
const acrossSlotsHeader = "#!lua flags=allow-cross-slot-keys\n"

var (
	takeAcrossSlotsScript   = newScript(acrossSlotsHeader + takeScript.source)
	surveyAcrossSlotsScript = newScript(acrossSlotsHeader + surveyScript.source)
)

// errKeyElsewhere is how a script across slots says that it has changed nothing.
var errKeyElsewhere = errors.New("a key of the batch is not on this node")

// slotPause is how long a lane keeps slots apart after a script across them has failed. It
// spares calls a wasted round trip while slots are moving.
const slotPause = time.Second

// A slotCrossing says whether a lane may send a script across slots just now.
type slotCrossing struct {
	pausedUntil atomic.Int64 // Unix nanoseconds
}

func (c *slotCrossing) isPaused() bool {
	return time.Now().UnixNano() < c.pausedUntil.Load()
}

func (c *slotCrossing) pause(length time.Duration) {
	c.pausedUntil.Store(time.Now().Add(length).UnixNano())
}

// refusalsToStart are how the errors start with which Redis declines to begin a script. A script
// with flags gets some of them at once, where another would get them only at its first write.
var refusalsToStart = []string{
	"OOM", "READONLY", "MISCONF", "NOREPLICAS", "MASTERDOWN", "CLUSTERDOWN", "Error compiling script",
	"Can not run script with write flag on readonly replica",
}

// failed takes in the error of a script across slots, and reports whether its calls may be sent again.
func (c *slotCrossing) failed(err error) (wroteNothing bool) {
	isRefusal := func(start string) bool { return isReplyOfKind(err, start) }
	wroteNothing = errors.Is(err, errKeyElsewhere) || slices.ContainsFunc(refusalsToStart, isRefusal)
	switch {
	case wroteNothing:
		c.pause(slotPause)
	case isReply(err):
		// The node may differ from the one that was surveyed, and each try would fail its calls.
		c.pause(surveyInterval)
	}
	return wroteNothing
}

// surveyCluster finds out whether a script can reach all the keys of a node. A host may refuse
// the flag, or have several servers behind what it calls a node, so only an experiment will do.
func (c *connector) surveyCluster(ctx context.Context, conn *connection) error {
	if c.endpoint.keepsSlotsApart {
		return nil
	}
	keys, err := conn.keysOfOneNode(ctx)
	if err != nil {
		return err
	}
	writes := make([]*command, len(keys))
	args := make([]any, len(keys))
	for i, key := range keys {
		writes[i] = writeBriefly(ctx, key)
		args[i] = key
	}
	node := conn.clientFor(ctx, keys[0])
	pipeline(ctx, node, writes)
	for _, write := range writes {
		if err := write.Err(); err != nil {
			return err
		}
	}

	found, err := numberOf(surveyAcrossSlotsScript.Eval(ctx, node, nil, args...))
	if err != nil && !isReply(err) {
		return err
	}
	allowed := found == int64(len(keys))
	if conn.crossesSlots.Swap(allowed) != allowed || !conn.hasToldOfSlots {
		conn.hasToldOfSlots = true
		c.log.Info("the cluster was surveyed", "scripts_cross_slots", allowed)
	}
	return nil
}

// keysOfOneNode returns new keys that lie in various slots of one master.
func (c *connection) keysOfOneNode(ctx context.Context) ([]string, error) {
	byServer := map[string][]string{}
	for {
		key := storage.KeyPrefix + "{survey" + randomName() + "}"
		server, err := c.serverOf(ctx, key)
		if err != nil {
			return nil, err
		}
		byServer[server] = append(byServer[server], key)
		if len(byServer[server]) == surveyKeys {
			return byServer[server], nil
		}
	}
}
