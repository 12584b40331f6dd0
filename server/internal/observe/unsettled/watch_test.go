package unsettled

import (
	"log/slog"
	"strings"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/tollgate-rls/tollgate/backend/memory"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
	"github.com/tollgate-rls/tollgate/server/internal/state/learning"
	"github.com/tollgate-rls/tollgate/server/internal/state/marks"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

const rules = `{domain: d, meters: {tokens: {settle: {}}},
  descriptors: [{key: k, rate_limit: {unit: day, requests_per_unit: 1e9, meter: tokens}}]}`

// play issues a receipt on one replica each round for half an hour, and has end say what is to
// come back to another. It returns the log, and the counts of both replicas together.
func play(t *testing.T, end func(round int) (ending string, returns bool)) (log string, total Counts) {
	clock := testenv.NewClock()
	store := memory.New(10_000, clock.Now)
	parsed, err := config.Parse([]config.File{{Data: []byte(rules)}}, config.RuleOptions{})
	testenv.Must(t, err)
	var lines strings.Builder
	var watches []*Watch
	start := func() func(string) string {
		w := NewWatch(Options{Marks: marks.In(store), Now: clock.Now, Log: slog.New(slog.NewTextHandler(&lines, nil))})
		decider := decision.New(decision.Options{
			Store: store, Clock: decision.Clock{Now: clock.Now}, Observers: []decision.Observer{w},
			Learned: learning.New(learning.Options{Now: clock.Now}),
		})
		decider.SetRules(descriptors.Compile(parsed, descriptors.Options{}))
		w.Rules = decider.Rules
		watches = append(watches, w)
		return func(descriptor string) string {
			message, err := proto.Marshal(testenv.Call("d", descriptor))
			testenv.Must(t, err)
			d := &decision.Decision{Message: message}
			testenv.Must(t, decider.Decide(t.Context(), d))
			return d.IssuedReceipt()
		}
	}
	issue, settle := start(), start()
	for round := range 360 {
		// A burst at the start must not look unsettled once it is leaving the spans.
		calls := 1
		if round == 0 {
			calls = 500
		}
		for range calls {
			receipt := issue("k=1")
			if ending, returns := end(round); returns {
				settle("tollgate.receipt=" + receipt + ending)
			}
		}
		issue("k=1 x0")
		clock.Advance(roundPeriod)
		for _, w := range watches {
			w.judgeAll(t.Context())
		}
	}
	for _, w := range watches {
		w.Each(func(_ Meter, c Counts) {
			total = Counts{Issued: total.Issued + c.Issued, Settled: total.Settled + c.Settled, NoAmount: total.NoAmount + c.NoAmount}
		})
	}
	return lines.String(), total
}

func TestReceiptsThatSettleElsewhereAreNoFault(t *testing.T) {
	log, total := play(t, func(round int) (string, bool) { return ",meter=tokens x5", round%10 != 9 })
	if log != "" || total != (Counts{Issued: 859, Settled: 823}) {
		t.Errorf("got %+v, and the log %s", total, log)
	}
}

func TestReceiptsThatNeverReturnAreLoggedNowAndThen(t *testing.T) {
	log, _ := play(t, func(int) (string, bool) { return "", false })
	if strings.Count(log, "do not come back") != 3 || !strings.Contains(log, "domain=d meter=tokens receipts=500 settled=0") {
		t.Errorf("the log is %s", log)
	}
}

func TestReceiptsWithNoAmountAreLoggedAtOnce(t *testing.T) {
	log, total := play(t, func(int) (string, bool) { return "", true })
	first, _, _ := strings.Cut(log, "\n")
	if !strings.Contains(first, "come back with no amount") || total != (Counts{Issued: 859, NoAmount: 859}) {
		t.Errorf("got %+v, and the log %s", total, log)
	}
}
