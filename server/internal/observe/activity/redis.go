// Package activity keeps what each replica has seen of late, and shares it with the others.
package activity

import (
	"context"
	_ "embed" // for the scripts
	"errors"
	"strconv"
	"strings"
	"time"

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

// The reasons for which reports are neither posted nor read.
var (
	ErrCountersOnly = errors.New("the rules need only envoyproxy/ratelimit's commands, so the replicas send Redis no reports")
	ErrUnreachable  = errors.New("redis is not answering")
)

// A Report is what a replica last said of itself.
type Report struct {
	Text string
	Age  time.Duration // by Redis's clock
}

// Redis keeps the latest report of each replica.
type Redis struct{ Door redisdoor.Door }

// SharesReports is false for a store that must send Redis nothing but counters.
func (s Redis) SharesReports() bool { return !s.Door.Store.CountersOnly() }

// reportKeys has the reports first: a proxy that ignores tags sends a script to the
// server of its first key, which is then where a plain read looks too.
func (s Redis) reportKeys() ([]string, error) {
	switch {
	case !s.SharesReports():
		return nil, ErrCountersOnly
	case !s.Door.Store.Reachable():
		return nil, ErrUnreachable
	}
	start := s.Door.KeyStart("reports")
	return []string{start + "rows", start + "times"}, nil
}

// PostReport replaces this replica's report.
func (s Redis) PostReport(ctx context.Context, text string) error {
	keys, err := s.reportKeys()
	if err != nil {
		return err
	}
	now := s.Door.Time()
	return s.Door.Run(ctx, postReportScript, keys, now, s.Door.Store.ReplicaID(), text).Err()
}

// Reports returns the reports of the last few minutes, by their replicas' ids.
func (s Redis) Reports(ctx context.Context) (map[string]Report, error) {
	keys, err := s.reportKeys()
	if err != nil {
		return nil, err
	}
	// Outside a script, since Redis would have to copy each report twice more.
	rows, err := s.Door.Store.Client().HGetAll(ctx, keys[0]).Result()
	if err != nil {
		return nil, err
	}
	reply, err := s.Door.Run(ctx, reportTimeScript, keys[:1], s.Door.Time()).Result()
	if err != nil {
		return nil, err
	}
	now, err := storage.WholeNumber(reply)
	if err != nil {
		return nil, err
	}
	reports := make(map[string]Report, len(rows))
	for id, row := range rows {
		stamp, text, _ := strings.Cut(row, " ")
		if posted, err := strconv.ParseInt(stamp, 10, 64); err == nil {
			// After a failover to a clock that is behind, a report is from the future.
			reports[id] = Report{text, (time.Duration(now-posted) * time.Millisecond).Abs()}
		}
	}
	return reports, nil
}
