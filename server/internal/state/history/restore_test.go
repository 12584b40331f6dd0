package history

import (
	"fmt"
	"log/slog"
	"slices"
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/backend/policy"
)

func TestARestoreKeepsSubscriptionsAndLaterSettlements(t *testing.T) {
	now := time.Date(2027, 1, 20, 12, 0, 0, 0, time.UTC)
	clock := func() time.Time { return now }
	open := func() *Recorder {
		registry := Policy{Store: policy.New(new(policy.Volatile), policy.Options{Now: clock})}
		r := NewRecorder(Options{Store: NewMemory(1<<20, clock), Registry: registry, Bounds: DefaultBounds, Now: clock, Log: slog.Default()})
		r.Keep(map[string]Retention{"d": {Hours: 72, Days: 40}})
		return r
	}
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	move := func(from, to *Recorder) {
		now = now.Add(time.Second)
		var records []string
		check(from.Backup(t.Context(), func(record string) error {
			records = append(records, record)
			return nil
		}))
		check(to.Flush(t.Context()))
		check(to.Restore(t.Context(), records))
	}
	use := func(r *Recorder, group string, ago time.Duration, calls, units, unsettled int64) {
		u := Usage{Allowed: calls}
		u.Count(Name{Kind: Units, Label: "m"}, Whole(units))
		u.Count(Name{Kind: Unsettled, Label: "m"}, Whole(unsettled))
		r.Domain("d").AddUnder(Subscription{Plan: "p", Group: group, Cycle: monthAround(now)}, "alice", now.Add(-ago), &u)
	}
	describe := func(r *Recorder) (lines []string) {
		for _, group := range []string{"old", "new"} {
			for _, step := range []Step{Hour, Day} {
				periods, _, err := r.Domain("d").GroupPeriods(t.Context(), group, now.AddDate(0, -1, 0), now.Add(time.Hour), step)
				check(err)
				for _, p := range periods {
					lines = append(lines, fmt.Sprint(group, step, p.Start, p.Allowed))
					for _, f := range p.Figures {
						if f.Quantity != (Quantity{}) {
							lines = append(lines, fmt.Sprint(group, step, p.Start, f.Kind, f.Quantity))
						}
					}
				}
			}
		}
		slices.Sort(lines)
		return lines
	}

	// The last of these counts all the usage itself.
	source := open()
	target := open()
	whole := open()
	for _, r := range []*Recorder{source, whole} {
		use(r, "old", 240*time.Hour, 5, 50, 0)
		use(r, "old", 24*time.Hour, 3, 30, 1)
		use(r, "old", 0, 2, 200, 2)
		use(r, "new", 0, 1, 10, 0)
	}
	use(target, "new", 0, 4, 40, 1)
	use(whole, "new", 0, 4, 40, 1)
	move(source, target)
	use(source, "old", 0, 0, -150, -1)
	use(whole, "old", 0, 0, -150, -1)
	move(source, target)
	move(source, target)
	move(target, source)
	move(source, source)

	want := describe(whole)
	for name, r := range map[string]*Recorder{"source": source, "target": target} {
		if got := describe(r); len(got) == 0 || !slices.Equal(got, want) {
			t.Errorf("the %s has\n%q, want\n%q", name, got, want)
		}
	}
}
