package descriptors

import (
	"errors"
	"fmt"
	"math/big"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/receipt/fine"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

func compile(t testing.TB, rules string, options Options) *Index {
	t.Helper()
	parsed, err := config.Parse([]config.File{{Name: "f", Data: []byte("domain: d\n" + rules)}}, options.RuleOptions)
	testenv.Must(t, err)
	return Compile(parsed, options)
}

func newCall(texts ...string) *Call {
	call := &Call{Domain: "d"}
	for _, descriptor := range testenv.Call("", texts...).GetDescriptors() {
		var d Descriptor
		for _, entry := range descriptor.GetEntries() {
			d.Entries = append(d.Entries, Entry{entry.GetKey(), entry.GetValue()})
		}
		call.Descriptors = append(call.Descriptors, d)
	}
	return call
}

func price(t testing.TB, ix *Index, texts ...string) *Bill {
	t.Helper()
	bill := new(Bill)
	testenv.Must(t, bill.Match(ix, newCall(texts...)))
	bill.Price(nil)
	return bill
}

func TestMatchingOrder(t *testing.T) {
	ix := compile(t, `descriptors:
- {key: k}
- {key: k, value_cidr: [10.0.0.0/8, "2001:db8::/32"]}
- {key: k, value_cidr: 10.1.0.0/16}
- {key: k, value_regex: 'a+|10\.1\.1\.1'}
- {key: k, value: "a*b*c"}
- {key: k, value: "*c"}
- {key: k, value: "ab*"}
- {key: k, value: abc, descriptors: [{key: deeper}]}
- {key: k_abc}
- {key: x, value: "*"}`, Options{})
	for descriptor, want := range map[string]string{
		"k=abc": "k=abc", "k=abbc": "k=a*b*c", "k=ac": "k=*c", "k=ab": "k=ab*", "k=": "k", "k=other": "k", "k=aab": "k",
		"k=aa": `k~a+|10\.1\.1\.1`, "k=10.1.1.1": `k~a+|10\.1\.1\.1`, "k=xaa": "k",
		"k=10.1.2.3": "k=10.1.0.0/16", "k=::ffff:10.1.2.3": "k=10.1.0.0/16", "k=10.1.2.0/24": "k=10.1.0.0/16",
		"k=10.2.0.1": "k=10.0.0.0/8|2001:db8::/32", "k=2001:db8::1": "k=10.0.0.0/8|2001:db8::/32", "k=10.0.0.0/7": "k", "k=11.0.0.1": "k",
		"k=abc,deeper=1": "k=abc,deeper", "k=other,deeper=1": "", "k=abc,deeper=1,more=1": "", "deeper=1": "",
		"k_abc=1": "k_abc", "x=": "x=*", "x_y=1": "",
	} {
		if got := price(t, ix, descriptor).RuleName(0); got != want {
			t.Errorf("%s matched %q, want %q", descriptor, got, want)
		}
	}
}

func keys(bill *Bill) string {
	var keys []string
	for _, request := range bill.Requests {
		keys = append(keys, string(request.Key))
	}
	return strings.Join(keys, " ")
}

// Keys are stored, so a change here resets usage in every installation.
func TestKeysOfFormatVersion1(t *testing.T) {
	ix := compile(t, `meters: {usd: }
plans: {p: [{name: daily, unit: day}, {name: fair, unit: minute, per: [dev, user]}]}
descriptors:
- {key: a, descriptors: [{key: b, rate_limit: {unit: minute, unit_multiplier: 15}}]}
- {key: file, value: "x/*", share_threshold: true, rate_limit: {unit: second, algorithm: sliding_log}}
- {key: per, rate_limit: {name: n, per: [z, a], unit: hour, meter: usd, algorithm: leaky_bucket}}
- {key: two, rate_limits: [{unit: month, calendar: UTC}, {unit: month, calendar: UTC}, {unit: day, algorithm: sliding_window}]}
- {key: late, rate_limits: [{unit: day, requests_per_unit: 8, on_exceeded: {action: flag}}, {unit: day, requests_per_unit: 9}]}
- {key: dev, plan: {by: dev, default: p}}`, Options{})
	for want, call := range map[string][]string{
		"{d|a=x.y/z|b=%7B%E9%7C%3D%25}tb:900":                                             {"a=x.y/z,b={\xe9|=%"},
		"{d|a=#9537c5fdf120482f7d58d25e9ed583f5|b=}tb:900":                                {"a=" + strings.Repeat("x", 65) + ",b="},
		"{d|file~x/%2A}sl:1":                                                              {"file=x/1"},
		"{d|@n|a=1|z=2}lb:3600:usd":                                                       {"per=x", "z=2", "a=1"},
		"{d|+me}daily|tb:86400 {d|+me}fair|user=you|tb:60":                                {"dev=me", "user=you"},
		"{d|late=1}tb:86400~1 {d|late=1}tb:86400 {d|late=1}tb:86400~2":                    {"late=1"},
		"{d|two=1}fw:2592000@month/UTC {d|two=1}fw:2592000@month/UTC~2 {d|two=1}sw:86400": {"two=1"},
	} {
		if got := keys(price(t, ix, call...)); got != want {
			t.Errorf("%q\n got %s\nwant %s", call, got, want)
		}
	}
}

func TestRatelimitKeysAndMatching(t *testing.T) {
	ix := compile(t, `descriptors:
- {key: user, value: "*", share_threshold: true, rate_limit: {unit: day}}
- {key: a_b, rate_limit: {unit: day}}`, Options{
		config.RuleOptions{RatelimitSyntax: true, Algorithm: backend.FixedWindow}, config.Translation{RatelimitKeys: true, KeyPrefix: "p:"},
	})
	for descriptor, want := range map[string]string{
		"user=1": "p:d_user_*_ d.user_*", "user_id=1": "p:d_user_id_user_*_ d.user_id_user_*", "a=b": "p:d_a_b_ d.a_b", "a_b=\xe9": "p:d_a_b_\xe9_ d.a_b",
	} {
		bill := price(t, ix, descriptor)
		if got := keys(bill) + " " + string(bill.AppendStatName(nil, 0, '.')); got != want {
			t.Errorf("%s gave %s", descriptor, got)
		}
	}
}

func TestPricesAreExact(t *testing.T) {
	random := rand.New(rand.NewPCG(7, 7))
	upTo := func(most int64) int64 { return 1 + random.Int64N(max(most>>random.IntN(62), 1)) }
	for range 20_000 {
		capacity, burst, hits := upTo(backend.MaxCapacity), upTo(1e18), upTo(1<<62)
		cost, weight := upTo(1e18), upTo(1e18)
		amount := new(big.Int).Mul(new(big.Int).Mul(big.NewInt(hits), big.NewInt(cost)), big.NewInt(weight))
		want := new(big.Int).Mul(amount, big.NewInt(capacity))
		want.Quo(want, new(big.Int).Mul(big.NewInt(burst), big.NewInt(1e6)))

		limit := &Limit{Limit: &config.Limit{Burst: config.Amount(burst)}, shape: backend.Shape{Capacity: capacity}}
		got, _ := limit.exactTokens(uint64(hits), config.Amount(cost), fine.Of(config.Amount(weight)))
		// A price may saturate early, but only when it is several full buckets.
		if want.Cmp(big.NewInt(got)) != 0 && (got != backend.MaxTokens || want.Cmp(big.NewInt(4*capacity)) < 0) {
			t.Fatalf("%d x %d x %d x %d / %d gave %d, want %v", capacity, hits, cost, weight, burst, got, want)
		}
	}
}

func TestExplainSaysWhyNothingApplies(t *testing.T) {
	ix := compile(t, `descriptors:
- {key: a, descriptors: [{key: b, value: x, rate_limit: {name: n, per: [user], unit: day}}]}
- {key: free, rate_limit: {unlimited: true}}`, Options{})
	for descriptor, want := range map[string]string{
		"z=1":         "no rule matches z=1; the domain has a, free",
		"a=1":         "the rule has no limit of its own; those below it need a further entry: b=x",
		"a=1,b=y":     "no rule below a matches b=y; it has b=x",
		"a=1,b=x":     "n is skipped: it counts per user, and the call has no such entry",
		"a=1,b=x,c=1": "the rules end at a,b=x, and a descriptor matches only a rule of its own depth; c=1 is one entry too many",
		"free=1":      "the rule is unlimited",
	} {
		if got := price(t, ix, descriptor).Explain()[0].Notes; !slices.Equal(got, []string{want}) {
			t.Errorf("%s gave %q", descriptor, got)
		}
	}
}

func TestExplainKnowsADescriptorThatOnlyFeedsAnother(t *testing.T) {
	ix := compile(t, `plans: {free: [{name: n, unit: day, requests_per_unit: 1}]}
descriptors:
- {key: a, rate_limit: {name: fair, per: [user], unit: day, requests_per_unit: 1}}
- {key: b, plan: {by: app, default: free}}`, Options{})
	explained := price(t, ix, "a=1", "b=1", "user=bob", "app=maps").Explain()
	for i, want := range []string{"it has no rule of its own, and the limit fair counts per user", "it has no rule of its own, and a plan goes by app"} {
		if got := explained[2+i].Notes; !slices.Equal(got, []string{want}) {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestMetricFlagsChooseTheValuesShown(t *testing.T) {
	ix := compile(t, `descriptors:
- {key: plain, descriptors: [{key: b}]}
- {key: some, value_to_metric: true, descriptors: [{key: b}]}
- {key: all, descriptors: [{key: b, detailed_metric: true}]}
- {key: shared, value: "x*", share_threshold: true, descriptors: [{key: b, detailed_metric: true}]}`, Options{})
	for descriptor, want := range map[string]string{
		"plain=1,b=2": "plain,b d.plain.b", "some=1,b=2": "some=1,b d.some_1.b",
		"all=1,b=\xe9": "all=1,b=\uFFFD d.all_1.b_\uFFFD", "shared=x1,b=2": "shared=x*,b=2 d.shared_x*.b_2",
	} {
		bill := price(t, ix, descriptor)
		if got := fmt.Sprintf("%s %s", bill.MetricName(0), bill.AppendStatName(nil, 0, '.')); got != want {
			t.Errorf("%s gave %s", descriptor, got)
		}
	}
}

func TestInvalidCalls(t *testing.T) {
	ix := compile(t, "", Options{})
	for want, call := range map[string]*Call{
		"domain is empty":  {Descriptors: make([]Descriptor, 1)},
		"no descriptors":   {Domain: "d"},
		"1024 descriptors": {Domain: "d", Descriptors: make([]Descriptor, 1025)},
		"1024 entries":     {Domain: "d", Descriptors: []Descriptor{{Entries: make([]Entry, 1025)}}},
	} {
		if err := new(Bill).Match(ix, call); !errors.Is(err, ErrInvalid) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestAGroupsLimitCanCountPerMember(t *testing.T) {
	ix := compile(t, "plans: {team: [{name: each, unit: day, per: [dev]}]}\ndescriptors: [{key: dev, plan: {by: dev}}]", Options{})
	for _, member := range []string{"a", "b"} {
		bill := new(Bill)
		testenv.Must(t, bill.Match(ix, newCall("dev="+member)))
		bill.Items[0].Consumer.Group, bill.Items[0].Consumer.GroupPlan = "g", "team"
		if bill.Price(nil); keys(bill) != "{d|*g}each|dev="+member+"|tb:86400" {
			t.Errorf("%s draws on %s", member, keys(bill))
		}
	}
}
