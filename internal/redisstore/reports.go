package redisstore

import (
	"context"
	"errors"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/tollgate-rls/tollgate/internal/storage"
)

var (
	postReportScript = loadScript("clock", "post_report")
	reportTimeScript = loadScript("clock", "report_time")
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

// SharesReports is false for a store that must send Redis nothing but counters.
func (s *Store) SharesReports() bool { return s.needsScripts.Load() || s.needsReplicas.Load() }

// reportKeys has the reports first: a proxy that ignores tags sends a script to the
// server of its first key, which is then where a plain read looks too.
func (s *Store) reportKeys() ([]string, error) {
	switch {
	case !s.SharesReports():
		return nil, ErrCountersOnly
	case !s.health.reachable.Load():
		return nil, ErrUnreachable
	}
	start := storage.KeyPrefix + "{reports:" + url.QueryEscape(s.scope) + "}"
	return []string{start + "rows", start + "times"}, nil
}

// PostReport replaces this replica's report.
func (s *Store) PostReport(ctx context.Context, text string) error {
	keys, err := s.reportKeys()
	if err != nil {
		return err
	}
	now, _ := s.scriptClock()
	return postReportScript.Run(ctx, s.conn.Load(), keys, now, s.ReplicaID(), text).Err()
}

// Reports returns the reports of the last few minutes, by their replicas' ids.
func (s *Store) Reports(ctx context.Context) (map[string]Report, error) {
	keys, err := s.reportKeys()
	if err != nil {
		return nil, err
	}
	// Outside a script, since Redis would have to copy each report twice more.
	rows, err := s.conn.Load().HGetAll(ctx, keys[0]).Result()
	if err != nil {
		return nil, err
	}
	given, _ := s.scriptClock()
	now, err := numberOf(reportTimeScript.Run(ctx, s.conn.Load(), keys[:1], given))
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
