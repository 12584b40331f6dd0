package server

import (
	"encoding/json"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/adminapi"
	"github.com/tollgate-rls/tollgate/server/internal/admin"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

const billingRules = `domain: d
meters: {m: {default: 10, settle: {}}}
plans:
  utc: [{name: month, unit: month, requests_per_unit: 1e9, calendar: UTC, meter: m}]
  west: [{name: month, unit: month, requests_per_unit: 1e9, calendar: America/Los_Angeles}]
  india: [{name: month, unit: month, requests_per_unit: 1e9, calendar: Asia/Kolkata}]
descriptors: [{key: app, plan: {by: app, default: utc, history: true}}]
`

// A biller is a replica on a clock of its own, with its admin API.
type biller struct {
	*Offline
	t     *testing.T
	clock *testenv.Clock
	api   http.Handler
}

func startBiller(t *testing.T, at time.Time) *biller {
	b := &biller{t: t, clock: testenv.NewClock()}
	b.clock.Set(at)
	rules, err := config.Parse([]config.File{{Name: "rules.yaml", Data: []byte(billingRules)}}, config.RuleOptions{})
	testenv.Must(t, err)
	b.Offline, err = StartOffline(config.DefaultSettings(), rules, b.clock.Now, time.After)
	testenv.Must(t, err)
	t.Cleanup(func() { _ = b.Close() })
	b.api, err = admin.New(admin.Options{
		Decider: b.replica.decider,
		Policy:  b.replica.stores.policy,
		History: b.replica.observers.usage.Recorder,
		Log:     slog.New(slog.DiscardHandler),
	})
	testenv.Must(t, err)
	return b
}

func (b *biller) set(kind policy.Kind, id string, record *policy.Record) {
	testenv.Must(b.t, b.Write(policy.Entry{Key: policy.Key{Kind: kind, Domain: "d", ID: id}, Record: record}))
}

// call returns the call's receipt.
func (b *biller) call(descriptor string) string {
	answer, err := b.Call(testenv.Call("d", descriptor))
	testenv.Must(b.t, err)
	return answer.Response.GetDynamicMetadata().GetFields()["receipt_d"].GetStringValue()
}

func (b *biller) get(query string) *httptest.ResponseRecorder {
	request := httptest.NewRequest(http.MethodGet, "http://localhost/v1/domains/d/history?"+query, http.NoBody)
	request.RemoteAddr = "127.0.0.1:1"
	answer := httptest.NewRecorder()
	b.api.ServeHTTP(answer, request)
	return answer
}

func (b *biller) report(query string) (rows []adminapi.ConsumerTotals) {
	b.t.Helper()
	for after := "0"; after != ""; {
		answer := b.get(query + "&after=" + after)
		if answer.Code != http.StatusOK {
			b.t.Fatalf("%s: %d %s", query, answer.Code, answer.Body)
		}
		var page adminapi.UsageReportPage
		testenv.Must(b.t, json.Unmarshal(answer.Body.Bytes(), &page))
		rows = append(rows, page.Items...)
		after = page.Next
	}
	return rows
}

func TestDailyReportsOfCyclesBillEachCallOnce(t *testing.T) {
	t.Parallel()
	start := time.Date(2027, 1, 1, 0, 0, 0, 0, time.UTC)
	b := startBiller(t, start)
	b.set(policy.Group, "acme", &policy.Record{CycleDay: 10})
	for id, record := range map[string]*policy.Record{
		"day31":   {CycleDay: 31},
		"member":  {Group: "acme"},
		"west":    {Plan: "west"},
		"india":   {Plan: "india", CycleDay: 15},
		"changes": {CycleDay: 5},
		"deleted": {CycleDay: 20},
	} {
		b.set(policy.Consumer, id, record)
	}
	ids := []string{"day31", "member", "west", "india", "changes", "deleted", "unknown", strings.Repeat("pooled", 50)}

	const daysOfCalls, callsInADay = 65, 4
	billed := map[string]int64{}
	var rows []string
	for day := range daysOfCalls + 32 {
		date := start.AddDate(0, 0, day)
		if day == 19 {
			b.set(policy.Consumer, "changes", &policy.Record{CycleDay: 15})
			b.set(policy.Consumer, "deleted", nil)
		}
		for i := range callsInADay {
			b.clock.Set(date.Add(time.Duration(6*i+1) * time.Hour))
			for _, id := range ids {
				if day < daysOfCalls {
					b.call("app=" + id)
				}
			}
		}
		for _, row := range b.report("cycles_ending=" + date.Format(time.DateOnly)) {
			billed[row.ID] += row.Allowed
			const minute = "01-02T15:04"
			rows = append(rows, fmt.Sprintf("%s %s %s %d %t", row.ID, row.Start.Format(minute), row.End.Format(minute), row.Allowed, row.CycleChanged))
		}
	}

	ids[len(ids)-1] = ""
	for _, id := range ids {
		if billed[id] != daysOfCalls*callsInADay {
			t.Errorf("%q was billed for %d calls, and made %d", id, billed[id], daysOfCalls*callsInADay)
		}
	}
	for _, want := range []string{
		"day31 01-31T00:00 02-28T00:00 112 false",
		"day31 02-28T00:00 03-31T00:00 28 false",
		"member 01-10T00:00 02-10T00:00 124 false",
		"west 12-01T08:00 01-01T08:00 2 false",
		"west 03-01T08:00 04-01T07:00 22 false",
		"india 01-14T18:30 02-14T18:30 124 false",
		"changes 01-05T00:00 02-05T00:00 60 true",
		"changes 01-15T00:00 02-15T00:00 104 true",
		"deleted 12-20T00:00 01-20T00:00 76 true",
		"unknown 02-01T00:00 03-01T00:00 112 false",
		" 02-01T00:00 03-01T00:00 112 false",
	} {
		if !slices.Contains(rows, want) {
			t.Errorf("no row %q among\n%s", want, strings.Join(rows, "\n"))
		}
	}
}

func TestAReportOfCyclesIsRefusedUnlessItCanBeWhole(t *testing.T) {
	t.Parallel()
	b := startBiller(t, time.Date(2027, 2, 1, 0, 5, 0, 0, time.UTC))
	for query, want := range map[string]string{
		"cycles_ending=2027-02-01":                 "run until 2027-02-01T08:00:00Z",
		"cycles_ending=2026-01-15":                 "is kept only from 2025-12-28",
		"cycles_ending=2027-02":                    "must be a date",
		"cycles_ending=2027-01-15&from=2027-01-01": "cannot go with from or to",
	} {
		answer := b.get(query)
		if answer.Code == http.StatusOK || !strings.Contains(answer.Body.String(), want) {
			t.Errorf("%s: %d %s", query, answer.Code, answer.Body)
		}
	}
}

func TestASettlementIsBilledWhereItsCallWas(t *testing.T) {
	t.Parallel()
	b := startBiller(t, time.Date(2027, 1, 31, 23, 59, 0, 0, time.UTC))
	b.set(policy.Consumer, "alice", &policy.Record{Plan: "west", Group: "first"})
	b.call("app=alice")
	b.set(policy.Consumer, "alice", &policy.Record{Group: "second"})
	receipt := b.call("app=alice")
	b.set(policy.Consumer, "alice", nil)
	b.clock.Advance(2 * time.Minute)
	b.call("tollgate.receipt=" + receipt + ",meter=m,amount=700")

	var got []string
	for _, row := range b.report("from=2027-01-01&to=2027-02-01") {
		got = append(got, fmt.Sprint(row.Plan, ", ", row.Group, ": ", row.Units, row.Unsettled))
		for _, part := range row.Parts {
			got = append(got, fmt.Sprint(part.Plan, ", ", part.Group, ": ", part.Units, part.Unsettled))
		}
	}
	want := []string{
		"utc + west, first + second: map[m:710] map[m:1]",
		"utc, second: map[m:700] map[m:0]",
		"west, first: map[m:10] map[m:1]",
	}
	if !slices.Equal(got, want) {
		t.Errorf("got %q\nwant %q", got, want)
	}
}
