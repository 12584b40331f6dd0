package server

import (
	"fmt"
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/server/internal/observe/rulelog"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

// loggedLines passes on each line of a log.
type loggedLines chan string

func (l loggedLines) Write(line []byte) (int, error) {
	l <- string(line)
	return len(line), nil
}

func TestAReloadLogsItsChangesAndWhoLostTheirPlan(t *testing.T) {
	for name, redisURL := range map[string]string{"memory": "", "redis": testenv.StartRedis(t).URL()} {
		t.Run(name, func(t *testing.T) {
			lines := make(loggedLines, 1000)
			settings := config.DefaultSettings()
			settings.AdminAddr, settings.Tracing.On, settings.Redis.URL, settings.StoreTimeout = "", false, redisURL, time.Minute
			r := newReplica(settings, slog.New(slog.NewTextHandler(lines, nil)), realClock)
			t.Cleanup(func() { testenv.Must(t, r.stop()) })
			testenv.Must(t, r.start(nil, nil))
			load := func(plans, limit string) {
				text := "domain: d\nplans: {" + plans + "}\ndescriptors:\n"
				for i := range 30 {
					text += fmt.Sprintf("- {key: k%d, rate_limit: {%s}}\n", i, limit)
				}
				rules, err := config.Parse([]config.File{{Data: []byte(text)}}, settings.RuleOptions)
				testenv.Must(t, err)
				testenv.Must(t, r.rules.offer(r.rules.sources[0], rules, nil))
			}

			load("free: [], gold: [], pro: []", "unit: day, requests_per_unit: 10")
			entries := []policy.Entry{
				{Key: policy.Key{Kind: policy.Group, Domain: "d", ID: "g"}, Record: &policy.Record{Plan: "pro"}},
				{Key: policy.Key{Kind: policy.Consumer, Domain: "d2", ID: "c"}, Record: &policy.Record{Plan: "pro"}},
			}
			for i := range 1200 {
				entries = append(entries, policy.Entry{
					Key: policy.Key{Kind: policy.Consumer, Domain: "d", ID: fmt.Sprint(i)}, Record: &policy.Record{Plan: []string{"free", "gold", "pro"}[i%3]},
				})
			}
			testenv.Must(t, r.stores.policy.Write(t.Context(), entries...))
			load("free: []", "unit: week, requests_per_unit: 10")

			var log string
			for !strings.Contains(log, "plans=") {
				log += <-lines
			}
			for want, times := range map[string]int{
				`change=tightens what="d k0: 10 per day -> 10 per week; usage restarts for every caller"`: 1,
				`changes="tightens 30, vanishes 2, restarts 30"`:                                          1,
				"domain=d plans=gold,pro consumers=800 groups=1":                                          1,
				"a rule changed":                rulelog.MaxChanges,
				"the new rules against the old": 1,
			} {
				if strings.Count(log, want) != times {
					t.Errorf("want %d of %s in\n%s", times, want, log)
				}
			}
		})
	}
}
