package activity

import (
	"net/netip"

	"google.golang.org/protobuf/proto"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/bans"
)

// versionLength is how many hexadecimal digits of the digest make a version.
const versionLength = 12

// versionOf returns a digest of what the rules mean, so comments, layout and the split
// into files do not change it.
//
// Replicas of different releases compare versions, and the console warns if they differ.
// So the labels in this file, their order and the codes below are a released format. They
// look like the names of config's fields, but must not follow a rename there. A new field
// gets a new label, which may go anywhere among the others: what is unset is not written,
// so the field changes the version only of the rules that use it.
func versionOf(rules *config.Rules) string {
	domains := map[string]*config.Domain{}
	for _, domain := range rules.Domains {
		domains[domain.Name] = domain
	}
	w := rulesWriter{digest: newDigest(), meters: map[*config.Meter]string{}}
	writeMap(w.digest, domains, w.domain)
	return w.sum()[:versionLength]
}

// These are the codes of the enumerations. A new value gets the next free code.
var (
	unitCodes = map[config.Unit]int64{
		0:             0, // a limit on requests in flight has no unit
		config.Second: 1,
		config.Minute: 2,
		config.Hour:   3,
		config.Day:    4,
		config.Month:  5,
		config.Year:   6,
		config.Week:   7,
	}
	algorithmCodes = map[backend.Algorithm]int64{
		backend.TokenBucket:   0,
		backend.LeakyBucket:   1,
		backend.FixedWindow:   2,
		backend.SlidingWindow: 3,
		backend.SlidingLog:    4,
		backend.Counter:       5,
		backend.Estimated:     6,
		backend.Concurrent:    7,
		backend.Acceleration:  8,
	}
	storeErrorCodes = map[backend.Policy]int64{
		backend.FailLocal: 0,
		backend.FailAllow: 1,
		backend.FailDeny:  2,
		backend.FailError: 3,
	}
	actionCodes = map[config.Action]int64{
		config.Deny:    0,
		config.Delay:   1,
		config.Degrade: 2,
		config.Flag:    3,
	}
)

// codeOf gives a value that lacks a code a negative one of its own, so that rules which
// differ in it still have different versions.
func codeOf[E ~uint8](codes map[E]int64, value E) int64 {
	if code, ok := codes[value]; ok {
		return code
	}
	return -1 - int64(value)
}

// A rulesWriter writes the parts of a rule set to a digest.
type rulesWriter struct {
	digest
	// meters holds the digest of each meter, since any number of limits can name one.
	meters map[*config.Meter]string
}

func (w rulesWriter) domain(domain *config.Domain) {
	w.textField("Name", domain.Name)
	if len(domain.Entries) > 0 {
		mapField(w.digest, "Entries", domain.Entries, w.entry)
	}
	mapField(w.digest, "Meters", domain.Meters, w.meter)
	mapField(w.digest, "Plans", domain.Plans, w.plan)
	listField(w.digest, "Nodes", domain.Nodes, w.node)
	w.endTwice()
}

func (w rulesWriter) plan(limits []*config.Limit) {
	writeList(w.digest, limits, w.limit)
}

func (w rulesWriter) node(node *config.Node) {
	w.textField("Key", node.Key)
	w.textField("Value", node.Value)
	optionalField(w.digest, "Regex", node.Regex, w.regex)
	listField(w.digest, "Networks", node.Networks, w.network)
	w.numberField("Cost", int64(node.Cost))
	listField(w.digest, "Limits", node.Limits, w.limit)
	optionalField(w.digest, "Plan", node.Plan, w.planChoice)
	optionalField(w.digest, "Reports", node.Reports, w.meter)
	w.flagField("Shadow", node.Shadow)
	w.flagField("Quota", node.Quota)
	w.flagField("ShareThreshold", node.ShareThreshold)
	w.flagField("DetailedMetric", node.DetailedMetric)
	w.flagField("ValueToMetric", node.ValueToMetric)
	if node.Metadata != nil {
		encoded, _ := proto.MarshalOptions{Deterministic: true}.Marshal(node.Metadata)
		w.text("Metadata")
		w.text(string(encoded))
	}
	listField(w.digest, "Children", node.Children, w.node)
	w.endTwice()
}

func (w rulesWriter) regex(regex *config.Regex) {
	// The format has this empty part in every regular expression.
	w.text("Regexp")
	w.endTwice()
	w.textField("Source", regex.Source)
	w.endTwice()
}

func (w rulesWriter) network(network netip.Prefix) {
	w.text(network.String())
}

func (w rulesWriter) planChoice(choice *config.PlanChoice) {
	w.textField("By", choice.By)
	w.textField("From", choice.From)
	w.textField("Default", choice.Default)
	w.numberField("HistoryHours", int64(choice.HistoryHours))
	w.numberField("HistoryDays", int64(choice.HistoryDays))
	w.endTwice()
}

func (w rulesWriter) limit(limit *config.Limit) {
	w.textField("Name", limit.Name)
	listField(w.digest, "Replaces", limit.Replaces, w.text)
	w.flagField("Unlimited", limit.Unlimited)
	w.flagField("Hidden", limit.Hidden)

	w.numberField("Amount", int64(limit.Amount))
	w.numberField("Unit", codeOf(unitCodes, limit.Unit))
	w.numberField("Multiplier", int64(limit.Multiplier))

	w.numberField("Algorithm", codeOf(algorithmCodes, limit.Algorithm))
	w.numberField("Burst", int64(limit.Burst))
	w.numberField("Initial", int64(limit.Initial))
	w.flagField("Stepped", limit.Stepped)
	if limit.Zone != nil {
		w.text("Zone")
		w.text(limit.Zone.String())
	}

	listField(w.digest, "Per", limit.Per, w.text)
	w.flagField("Always", limit.Always)
	w.flagField("Overdraws", limit.Overdraws)
	w.numberField("Capacity", limit.Capacity)
	w.flagField("RandomRounding", limit.RandomRounding)
	w.numberField("OnStoreError", codeOf(storeErrorCodes, limit.OnStoreError))

	optionalField(w.digest, "Meter", limit.Meter, w.meter)
	w.numberField("MaxWeight", int64(limit.MaxWeight))
	optionalField(w.digest, "MaxGrowth", limit.MaxGrowth, w.growth)
	w.fractionField("MaxAcceleration", limit.MaxAcceleration)
	w.numberField("AccelerationRate", int64(limit.AccelerationRate))
	w.numberField("AccelerationUnit", codeOf(unitCodes, limit.AccelerationUnit))
	if !isPlainDenial(&limit.OnExceeded) {
		w.text("OnExceeded")
		w.response(&limit.OnExceeded)
	}
	listField(w.digest, "NotifyAt", limit.NotifyAt, w.amount)
	w.numberField("Lease", int64(limit.Lease))
	w.endTwice()
}

func (w rulesWriter) growth(growth *config.Growth) {
	w.fractionField("Factor", growth.Factor)
	w.numberField("Window", int64(growth.Window))
	w.endTwice()
}

// isPlainDenial reports whether a response has nothing set, so that it is left out whole.
func isPlainDenial(r *config.Response) bool {
	return r.Action == config.Deny && r.Body == "" && r.Headers == nil && r.Class == "" &&
		r.MaxDelay == 0 && !r.Notify && !r.Shadow && r.Ban == nil
}

func (w rulesWriter) response(response *config.Response) {
	w.numberField("Action", codeOf(actionCodes, response.Action))
	w.textField("Body", response.Body)
	listField(w.digest, "Headers", response.Headers, w.header)
	w.textField("Class", response.Class)
	w.numberField("MaxDelay", int64(response.MaxDelay))
	w.flagField("Notify", response.Notify)
	w.flagField("Shadow", response.Shadow)
	optionalField(w.digest, "Ban", response.Ban, w.ban)
	w.end()
}

func (w rulesWriter) header(header config.Header) {
	w.textField("Name", header.Name)
	w.textField("Value", header.Value)
	w.end()
}

func (w rulesWriter) ban(ban *bans.Policy) {
	w.numberField("After", int64(ban.After))
	w.numberField("Within", int64(ban.Within))
	w.numberField("For", int64(ban.For))
	w.fractionField("Factor", ban.Factor)
	w.numberField("Max", int64(ban.Max))
	w.endTwice()
}

// meter writes the meter's own digest, so that a long list of weights is read only once.
func (w rulesWriter) meter(meter *config.Meter) {
	if w.meters[meter] == "" {
		w.meters[meter] = digestOfMeter(meter, w.meters)
	}
	w.text(w.meters[meter])
}

func digestOfMeter(meter *config.Meter, known map[*config.Meter]string) string {
	w := rulesWriter{digest: newDigest(), meters: known}
	w.textField("Name", meter.Name)
	w.numberField("Default", int64(meter.Default))
	w.flagField("Skip", meter.Skip)
	listField(w.digest, "Weights", meter.Weights, w.weight)
	listField(w.digest, "LearnBy", meter.LearnBy, w.text)
	optionalField(w.digest, "Settle", meter.Settle, w.settlement)
	listField(w.digest, "Prices", meter.Prices, w.price)
	w.end()
	return w.sum()
}

func (w rulesWriter) price(price config.Price) {
	listField(w.digest, "Match", price.Match, w.condition)
	w.numberField("Per", price.Per)
	listField(w.digest, "Of", price.Of, w.pricePart)
	w.end()
}

func (w rulesWriter) pricePart(part config.PricePart) {
	optionalField(w.digest, "Meter", part.Meter, w.meter)
	w.numberField("Amount", int64(part.Amount))
	w.end()
}

func (w rulesWriter) amount(amount config.Amount) {
	w.text(amount.String())
}

func (w rulesWriter) weight(weight config.Weight) {
	listField(w.digest, "Match", weight.Match, w.condition)
	w.numberField("Amount", int64(weight.Amount))
	optionalField(w.digest, "Formula", weight.Formula, w.formula)
	w.flagField("Skip", weight.Skip)
	w.end()
}

func (w rulesWriter) condition(condition config.Condition) {
	w.textField("Key", condition.Key)
	w.textField("Pattern", condition.Pattern)
	w.end()
}

func (w rulesWriter) formula(formula *config.Formula) {
	w.textField("Source", formula.Source)
	w.endTwice()
}
