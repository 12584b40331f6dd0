package test

import (
	"encoding/csv"
	"encoding/json"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/internal/adminapi"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

// An upgrade is today's tollgate, started on what the second release stored.
// testdata/releases/README.md lists the calls that led to that data.
type upgrade struct {
	*service
	shift    timeShift
	receipts map[string]string
}

// afterUpgrade runs a test on the data directory and on Redis, with data of this age.
func afterUpgrade(t *testing.T, age time.Duration, test func(*testing.T, upgrade)) {
	t.Parallel()
	for _, store := range []string{"disk", "redis"} {
		t.Run(store, func(t *testing.T) {
			t.Parallel()
			test(t, startUpgrade(t, store, age))
		})
	}
}

func startUpgrade(t *testing.T, store string, age time.Duration) upgrade {
	// This builds the program first, so that the data does not age meanwhile.
	s := prepare(t, raceEnabled, secondRelease.file("rules.yaml"))
	u := upgrade{service: s, shift: newTimeShift(t, store, age)}
	if store == "redis" {
		redis := testenv.StartRedis(t)
		u.shift.fill(redis)
		s.argv = append(s.argv, "--redis-url", redis.URL())
	} else {
		s.argv = append(s.argv, "--data-dir", u.shift.dataDir())
	}
	receipts := testenv.ReadFile(t, secondRelease.file(store, "receipts.json"))
	testenv.Must(t, json.Unmarshal([]byte(receipts), &u.receipts))
	s.start()
	return u
}

// receipt returns one that the second release issued.
func (u upgrade) receipt(name string) string { return u.shift.receipt(u.receipts[name]) }

func (u upgrade) reason(descriptor string) string { return note(u.call(descriptor), "reason") }

func (u upgrade) report() string { return u.print("report", "d", "--csv") }

func TestOpensTheSecondReleasesBuckets(t *testing.T) {
	afterUpgrade(t, 0, func(t *testing.T, u upgrade) {
		equal(t, "the calls left in the token bucket", u.count(20, "bucket=a"), 7)
		equal(t, "the calls left in the log", u.count(20, "log=a"), 7)
		testenv.Eventually(t, "the estimated limit has 7 left", func() bool { return u.remaining("estimated=a") == 7 })
	})
}

func TestSettlesTheSecondReleasesReceipts(t *testing.T) {
	afterUpgrade(t, 0, func(t *testing.T, u upgrade) {
		u.call("tollgate.receipt=" + u.receipt("tokens") + ",meter=m x20")
		u.call("tollgate.settle="+u.receipt("short")+" x20", "tokens=b x0")
		u.call("tollgate.settle="+u.receipt("weight")+" x20", "tokens=c x0")
		equal(t, "what a receipt leaves", u.remaining("tokens=a"), 980)
		equal(t, "what a short receipt for two hits leaves", u.remaining("tokens=b"), 960)
		equal(t, "what a weight alone leaves", u.remaining("tokens=c"), 980)

		u.call("tollgate.receipt=" + u.receipt("history") + ",meter=m x20")
		contains(t, u.report(), "bob,1,0,1,20,50,0")
	})
}

// onlyColumns returns some columns of a CSV text, with spaces between the rows.
func onlyColumns(t *testing.T, text string, headings []string) string {
	t.Helper()
	rows, err := csv.NewReader(strings.NewReader(text)).ReadAll()
	testenv.Must(t, err)
	var kept []string
	for _, row := range rows {
		var cells []string
		for i, cell := range row {
			if slices.Contains(headings, rows[0][i]) {
				cells = append(cells, cell)
			}
		}
		kept = append(kept, strings.Join(cells, ","))
	}
	return strings.Join(kept, " ")
}

func TestReportsTheSecondReleasesHistory(t *testing.T) {
	afterUpgrade(t, 0, func(t *testing.T, u upgrade) {
		recorded := strings.Fields(testenv.ReadFile(t, secondRelease.file("report.csv")))
		_, output := run(t, "report", "d", "--csv", "--admin-addr", u.admin)
		notes, table, _ := strings.Cut(output, "id,allowed")
		// The release stored no plans, so today's are shown with a note.
		contains(t, notes, "an earlier release counted usage with no plan or group")
		equal(t, "the report", onlyColumns(t, "id,allowed"+table, strings.Split(recorded[0], ",")), strings.Join(recorded, " "))
		equal(t, "the sum of alice's hours", u.history("alice"), "5 allowed, 2 denied, 220 units")

		var history adminapi.History
		answer := u.api(http.MethodGet, "domains/d/consumers/alice/history", "")
		testenv.Must(t, json.Unmarshal([]byte(answer.body), &history))
		hour := u.shift.recorded.Add(time.Duration(u.shift.volumes()) * historyVolume).Truncate(time.Hour)
		for _, period := range history.Items {
			equal(t, "the hour of her calls", period.Start.UTC(), hour)
		}
	})
}

func TestEnforcesTheSecondReleasesBans(t *testing.T) {
	afterUpgrade(t, 0, func(t *testing.T, u upgrade) {
		// This comes first, since a denial could earn the ban anew.
		list := u.print("ban", "list")
		contains(t, list, "login=banned")
		equal(t, "the other caller being banned already", strings.Contains(list, "login=warned"), false)
		equal(t, "the reason for the banned caller", u.reason("login=banned"), "ban")
		equal(t, "the reason after two stored denials and a third", u.reason("login=warned"), "ban")
	})
}

func TestChargesTheSecondReleasesLearnedWeights(t *testing.T) {
	afterUpgrade(t, 0, func(t *testing.T, u upgrade) {
		u.call("search=b", "operation=heavy")
		equal(t, "what a heavy search leaves", u.remaining("search=b"), 700)
	})
}

func TestHoldsAndFreesTheSecondReleasesPlaces(t *testing.T) {
	afterUpgrade(t, 0, func(t *testing.T, u upgrade) {
		equal(t, "the places free", u.count(5, "places=a"), 1)
		u.call("tollgate.receipt=" + u.receipt("place"))
		equal(t, "the places that a receipt frees", u.count(5, "places=a"), 1)
	})
}

// Both guards compare one day with the day before, so here the data is from yesterday.
func TestComparesWithWhatTheSecondReleasesGuardsSaw(t *testing.T) {
	afterUpgrade(t, 25*time.Hour, func(t *testing.T, u upgrade) {
		equal(t, "the calls admitted after a day of 10", u.count(20, "guard=a"), 15)
		equal(t, "the reason for the rest", u.reason("guard=a"), "max_acceleration")

		// Yesterday had one settlement, which is too few to compare with.
		for range 6 {
			u.settle(u.call("growth=a"), 40)
		}
		equal(t, "the reason after heavier calls", u.reason("growth=a"), "")
	})
}

func TestOpensTheSecondReleasesSpecialOverrides(t *testing.T) {
	afterUpgrade(t, 0, func(t *testing.T, u upgrade) { hasTheSecondReleasesPolicy(t, u.service) })
}

func TestImportsTheSecondReleasesExport(t *testing.T) {
	t.Parallel()
	s := serve(t, secondRelease.file("rules.yaml"))
	s.print("policy", "import", secondRelease.file("policy.json"))
	hasTheSecondReleasesPolicy(t, s)
}

func hasTheSecondReleasesPolicy(t *testing.T, s *service) {
	t.Helper()
	equal(t, "the export", s.api(http.MethodGet, "policy", "").body, testenv.ReadFile(t, secondRelease.file("policy.json")))
	equal(t, "the calls under a lifted limit", s.count(20, "user=müller/1"), 20)
	equal(t, "the calls of the end user with an override", s.count(20, "user=müller/1", "end_user=bob"), 12)
	equal(t, "the calls of another end user", s.count(20, "user=müller/1", "end_user=eve"), 2)
	equal(t, "the calls under a group's override", s.count(20, "user=member"), 4)
}

func TestShowsTheSecondReleasesConsoleReport(t *testing.T) {
	t.Parallel()
	redis := testenv.StartRedis(t)
	s := serve(t, secondRelease.file("rules.yaml"), "--redis-url", redis.URL())

	// A report is current for only a few seconds, so each try posts it afresh.
	var overview string
	testenv.Eventually(t, "the recorded replica is covered", func() bool {
		newTimeShift(t, "redis", 0).fill(redis)
		overview = s.api(http.MethodGet, "overview", "").body
		return strings.Contains(overview, `"replicas_covered":2`)
	})
	contains(t, overview, `"rules_versions":1`)

	// Today's replica has taken no calls, so all of this is from the report.
	contains(t, overview, `"rule":"guard"`)
	contains(t, overview, `"rule":"user","limit":"calls","key":"user=••••••","denials":2`)
	contains(t, overview, `"keys":["unknown"],"reason":"key","count":1`)
	var traffic struct {
		Calls struct{ Allowed, Denied []int }
	}
	testenv.Must(t, json.Unmarshal([]byte(overview), &traffic))
	equal(t, "the calls allowed in the busiest span", slices.Max(traffic.Calls.Allowed), 35)
	equal(t, "the calls denied in it", slices.Max(traffic.Calls.Denied), 7)
}
