package decision

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
)

func TestALimitThatDoesNotApplyReplacesNothing(t *testing.T) {
	r := inMemory(t, `descriptors:
- key: ip
  rate_limits:
  - {name: anon, unit: day, requests_per_unit: 5}
  - {name: member, per: [user], unit: day, requests_per_unit: 8, replaces: [{name: anon}]}`)
	r.admits(5, 20, "ip=1")
	r.admits(8, 20, "ip=1", "user=a")
}

func TestLimitsThatReplaceEachOtherBothApply(t *testing.T) {
	r := inMemory(t, `descriptors:
- {key: a, rate_limit: {name: a, unit: day, requests_per_unit: 2, replaces: [{name: b}]}}
- {key: b, rate_limit: {name: b, unit: day, requests_per_unit: 3, replaces: [{name: a}]}}
- {key: c, rate_limit: {name: c, unit: day, requests_per_unit: 7, replaces: [{name: a}]}}`)
	r.admits(2, 20, "a=1", "b=1")
	r.admits(7, 20, "a=2", "b=2", "c=2")
}

func TestOneBucketAtTwoAmountsInACallCountsForEach(t *testing.T) {
	forEveryAlgorithm(t, `descriptors:
- {key: k, rate_limit: {unit: minute, requests_per_unit: 50, ALGORITHM}}
- {key: read, rate_limit: {name: n, per: [user], unit: minute, requests_per_unit: 10, ALGORITHM}}
- {key: write, rate_limit: {name: n, per: [user], unit: minute, requests_per_unit: 30, ALGORITHM}}`, func(r *rig, _ func(string)) {
		if r.Rules().Domain("d").Nodes[0].Limits[0].Algorithm == backend.LeakyBucket {
			r.frozen = false // two queues wait for one another
			r.admits(1, 1, "k=1 @10/MINUTE", "k=1 @1000/MINUTE")
			return
		}
		r.admits(10, 20, "k=1 @10/MINUTE", "k=1 @1000/MINUTE")
		r.admits(10, 20, "k=2 @1000/MINUTE", "k=2 @10/MINUTE")
		r.admits(40, 60, "k=2")
		r.admits(0, 9, "k=2", "k=2 @1000/MINUTE")
		r.admits(10, 20, "write=1", "read=1", "user=a")
	})
}

const (
	hardLimit = "{name: hard, unit: minute, requests_per_unit: 100, ALGORITHM}"
	warnLimit = "{name: warn, unit: minute, requests_per_unit: 80, ALGORITHM, on_exceeded: {action: flag}}"
)

func listOf(first, second string) string {
	return fmt.Sprintf("descriptors: [{key: k, rate_limits: [%s, %s]}]", first, second)
}

func TestEditingTheLimitsAroundOneKeepsItsUsage(t *testing.T) {
	edits := []string{listOf(hardLimit, ""), listOf(warnLimit, hardLimit), listOf(hardLimit, warnLimit)}
	forEveryAlgorithm(t, edits[0], func(r *rig, reload func(string)) {
		for i, before := range edits {
			for j, after := range edits {
				key := fmt.Sprintf("k=%d-%d", i, j)
				reload(before)
				r.admits(90, 90, key)
				reload(after)
				r.admits(10, 30, key)
			}
		}
	})
}

func TestAWarningKeepsItsUsageWhenALimitIsAddedBelowIt(t *testing.T) {
	forEveryAlgorithm(t, listOf(warnLimit, ""), func(r *rig, reload func(string)) {
		r.admits(79, 79, "k=1")
		reload(listOf(warnLimit, hardLimit))
		r.equal("the actions", note(r.call("k=1"), "action")+","+note(r.call("k=1"), "action"), ",flag")
	})
}

func TestAWarningListedFirstIsNotChargedForTheCallsItFlags(t *testing.T) {
	forEveryAlgorithm(t, listOf(warnLimit, hardLimit), func(r *rig, _ func(string)) {
		r.equal("the action on a large call", note(r.call("k=1 x90"), "action"), "flag")
		r.equal("the action on the next", note(r.call("k=1"), "action"), "")
	})
}

func TestAWarningListedFirstRecoversWhileTheLimitIsInUse(t *testing.T) {
	rules := strings.ReplaceAll(listOf(strings.Replace(warnLimit, "80", "5", 1), hardLimit), "ALGORITHM", "algorithm: sliding_log")
	onBothBackends(t, rules, func(r *rig) {
		var unflagged [5]int
		for i := range unflagged {
			for range 8 {
				if note(r.call("k=1"), "action") == "" {
					unflagged[i]++
				}
			}
			r.clock.Advance(35 * time.Second)
		}
		r.equal("the calls that were not flagged", unflagged, [5]int{5, 0, 5, 0, 5})
	})
}

// The first release gave the bare key to the first of a list, whichever that was.
func TestUsageStoredByOrderCarriesOver(t *testing.T) {
	onBothBackends(t, `descriptors:
- key: k
  rate_limits:
  - {name: warn, unit: day, requests_per_unit: 80, on_exceeded: {action: flag}}
  - {name: hard, unit: day, requests_per_unit: 100}`, func(r *rig) {
		spend := func(key string, limit, units int64) {
			shape := &backend.Shape{Capacity: 1e15, Price: 1e15 / float64(limit), Period: 86400e6, Gain: 312500, Every: 27}
			request := []backend.Request{{Key: []byte(key), Shape: shape, Cost: units * (1e15 / limit)}}
			r.equal("the error", r.Store.Take(time.Time{}, request, make([]backend.Result, 1)), nil)
		}
		spend("{d|k=1}tb:86400", 80, 80)
		spend("{d|k=1}tb:86400~2", 100, 95)
		response := r.expect("OK: OK 4/100 82944s", "k=1")
		r.equal("the action", note(response, "action"), "flag")
		r.admits(4, 30, "k=1")
	})
}

func TestAnOverrideIsEnforcedThoughAWarningComesFirst(t *testing.T) {
	forEveryAlgorithm(t, listOf(warnLimit, hardLimit), func(r *rig, _ func(string)) {
		r.admits(3, 9, "k=1 @3/MINUTE")
	})
}

func TestAWarningAddedInTheDropInKeepsTheCounter(t *testing.T) {
	onBothBackends(t, "", func(r *rig) {
		r.options.RatelimitKeys, r.options.Algorithm = true, backend.FixedWindow
		r.load(oneLimit("name: hard, unit: day, requests_per_unit: 100"))
		r.admits(90, 90, "k=1")
		r.load(listOf("{unit: day, requests_per_unit: 80, on_exceeded: {action: flag}}", "{name: hard, unit: day, requests_per_unit: 100}"))
		r.admits(5, 5, "k=1")
		r.expect("OVER_LIMIT: OVER_LIMIT 5/100 86400s", "k=1 x6")
		r.load(oneLimit("name: hard, unit: day, requests_per_unit: 100"))
		r.admits(5, 30, "k=1")
	})
}

func TestASkippedMeterLeavesItsLimitsOut(t *testing.T) {
	r := inMemory(t, `meters:
  m: {default: skip, weights: [{match: {path: /free}, weight: skip}, {match: {path: "/*"}, expr: "int(entries.n)"}]}
descriptors:
- key: k
  rate_limits:
  - {name: calls, unit: day, requests_per_unit: 4}
  - {unit: month, requests_per_unit: 10, meter: m, charge: always, replaces: [{name: calls}]}`)
	r.admits(0, 1, "k=1", "path=/chat,n=50")
	r.admits(0, 1, "k=1", "path=/chat,n=not-a-number")
	r.equal("the receipt", shortReceipt(r.expect("OK: OK 3/4 21600s; OK", "k=1", "path=/free"), "m"), "")
	r.admits(3, 9, "k=1")
}
