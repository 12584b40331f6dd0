package activity

import (
	"context"
	_ "embed" // for the scripts
	"errors"
	"strconv"
	"strings"
	"time"

	"github.com/tollgate-rls/tollgate/backend/redis"
	"github.com/tollgate-rls/tollgate/internal/storage"
	"github.com/tollgate-rls/tollgate/server/internal/state/redisdoor"
)

//go:embed post_report.lua
var postReportLua string

//go:embed report_time.lua
var reportTimeLua string

var (
	postReportScript = redisdoor.NewTimedScript(postReportLua)
	reportTimeScript = redisdoor.NewTimedScript(reportTimeLua)
)

// These are the reasons for which reports are neither posted nor read. The console shows them.
var (
	errCountersOnly = errors.New("the rules need only envoyproxy/ratelimit's commands, so the replicas send Redis no reports")
	errUnreachable  = errors.New("redis is not answering")
)

// A storedReport is the text that a replica last posted, not yet decoded.
type storedReport struct {
	text string
	age  time.Duration
}

// Redis keeps the latest console report of each replica for three minutes. Past 512
// replicas, the oldest reports go early. Ages are by Redis's clock, so the replicas' own
// clocks need not agree.
type Redis struct {
	door  redisdoor.Door
	store *redis.Store
	// reportsKey is a hash from a replica's id to its dated report.
	reportsKey string
	// timesKey is a sorted set of the same ids by date, which finds the oldest.
	timesKey string
}

// NewRedis returns the reports of the replicas that share the door's scope.
func NewRedis(door redisdoor.Door) *Redis {
	start := door.KeyStart("reports")
	return &Redis{
		door:       door,
		store:      door.Store,
		reportsKey: start + "rows",
		timesKey:   start + "times",
	}
}

func (r *Redis) ownID() string { return r.store.ReplicaID() }

// runningIDs lists the replicas that are checked in, whether or not they post reports.
func (r *Redis) runningIDs(ctx context.Context) ([]string, error) { return r.store.ReplicaIDs(ctx) }

// sharesReports is false for a store that must send Redis nothing but counters.
func (r *Redis) sharesReports() bool { return !r.store.CountersOnly() }

// checkUsable spares the console a timeout when Redis is known to be away.
func (r *Redis) checkUsable() error {
	switch {
	case !r.sharesReports():
		return errCountersOnly
	case !r.store.Reachable():
		return errUnreachable
	}
	return nil
}

// post replaces this replica's report.
func (r *Redis) post(ctx context.Context, text string) error {
	if err := r.checkUsable(); err != nil {
		return err
	}
	// The reports' key is first. A proxy that ignores hash tags sends a script to the
	// server of its first key, which is then where a plain read looks too.
	keys := []string{r.reportsKey, r.timesKey}
	return r.door.Run(ctx, postReportScript, keys, r.door.Time(), r.ownID(), text).Err()
}

// readAll returns the reports of the last few minutes, by their replicas' ids.
func (r *Redis) readAll(ctx context.Context) (map[string]storedReport, error) {
	if err := r.checkUsable(); err != nil {
		return nil, err
	}
	// This is read outside a script, where Redis would have to copy each report twice more.
	rows, err := r.store.Client().HGetAll(ctx, r.reportsKey).Result()
	if err != nil {
		return nil, err
	}
	now, err := r.nowInMilliseconds(ctx)
	if err != nil {
		return nil, err
	}
	reports := make(map[string]storedReport, len(rows))
	for id, row := range rows {
		stamp, text, _ := strings.Cut(row, " ")
		posted, err := strconv.ParseInt(stamp, 10, 64)
		if err != nil {
			continue // one damaged row must not hide the others
		}
		// After a failover to a clock that is behind, a report is from the future.
		age := (time.Duration(now-posted) * time.Millisecond).Abs()
		reports[id] = storedReport{text: text, age: age}
	}
	return reports, nil
}

// nowInMilliseconds reads the clock of the server that dates the reports.
func (r *Redis) nowInMilliseconds(ctx context.Context) (int64, error) {
	reply, err := r.door.Run(ctx, reportTimeScript, []string{r.reportsKey}, r.door.Time()).Result()
	if err != nil {
		return 0, err
	}
	return storage.WholeNumber(reply)
}
