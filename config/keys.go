package config

import "strings"

// This file lists every key of a rule file. The parser takes no others, and
// docs/rules.schema.json is made from it.

// A section is a kind of map in a rule file, and the keys it takes.
type section struct {
	// name is what faults call it.
	name string
	// inherited sections are envoyproxy/ratelimit's. It accepts any of its keys in any of
	// them, and ignores those that belong in another. So here that is only a warning.
	inherited bool
	entries   []entry
	keys      []string // the entries' names
}

// An entry is a key of a section. The parser uses only its name. The form and the
// description are for the JSON Schema, and must be kept in step with the parser by hand.
type entry struct {
	name        string
	form        form
	description string
}

// A form is what a key's value looks like.
type form struct {
	kind    formKind
	words   []string // of a choice
	section string   // the name of a section
	item    *form    // of a list or a map
	needed  bool     // the key may not be left out
}

type formKind uint8

const (
	textForm              formKind = iota // any scalar
	textsForm                             // a scalar, or a list of them
	boolForm                              // true or false, in any of YAML 1.1's spellings
	amountForm                            // an Amount
	positiveForm                          // an Amount above 0
	amountOrSkipForm                      // an Amount, or the word skip
	wholeForm                             // a whole number from 1 up
	durationForm                          // such as 500ms
	choiceForm                            // one of some words
	dataForm                              // a map of anything
	sectionForm                           // a map with the keys of a section
	boolOrSectionForm                     // either of those
	positiveOrSectionForm                 // either of those
	listForm                              // a list of items of one form
	mapForm                               // a map of any names to items of one form
)

func plain(kind formKind) form     { return form{kind: kind} }
func choiceOf(words []string) form { return form{kind: choiceForm, words: words} }
func within(name string) form      { return form{kind: sectionForm, section: name} }
func listOf(item form) form        { return form{kind: listForm, item: &item} }
func mapOf(item form) form         { return form{kind: mapForm, item: &item} }

func needed(f form) form {
	f.needed = true
	return f
}

// newSection returns a section that only Tollgate has.
func newSection(name string, entries []entry) section {
	s := section{name: name, entries: entries}
	for _, e := range entries {
		s.keys = append(s.keys, e.name)
	}
	return s
}

// inheritedSection returns a section that envoyproxy/ratelimit has too.
func inheritedSection(name string, entries []entry) section {
	s := newSection(name, entries)
	s.inherited = true
	return s
}

// nodeName is the name of nodeSection. That section holds itself, and a variable cannot be
// used in its own initialiser.
const nodeName = "a descriptor"

var (
	domainSection = inheritedSection("the top level", []entry{
		{"domain", needed(plain(textForm)), "The domain that calls name to get these rules."},
		{"descriptors", listOf(within(nodeName)), "What the first entry of a descriptor is matched against."},
		{"entries", mapOf(within(entrySection.name)), "Where Envoy finds the value of each entry key, for tollgate envoy."},
		{"meters", mapOf(within(meterSection.name)), "Currencies by name. Each says what a call weighs."},
		{"plans", mapOf(listOf(within(limitSection.name))), "Service levels by name. Each is a list of named limits."},
	})
	nodeSection = inheritedSection(nodeName, []entry{
		{"key", needed(plain(textForm)), "The entry key to match."},
		{"value", plain(textForm), "The value to match, which may hold *. Without one, each value has its own bucket."},
		{"value_regex", plain(textForm), "An RE2 expression that must match the whole value."},
		{"value_cidr", plain(textsForm), "Networks to match, such as 10.0.0.0/8. The longest prefix wins."},
		{"rate_limit", within(limitSection.name), "The limit of descriptors that end here."},
		{"rate_limits", listOf(within(limitSection.name)), "Limits that must all pass."},
		{"cost", plain(amountForm), "Units for each hit, on this rule's limits. Default 1."},
		{"plan", within(planSection.name), "Applies the limits of a consumer's plan."},
		{"reports", plain(textForm), "The meter that hits on this rule are amounts of, once they have been served."},
		{"descriptors", listOf(within(nodeName)), "What the next entry is matched against."},
		{"shadow_mode", plain(boolForm), "Counts and reports, but never denies."},
		{"quota_mode", plain(boolForm), "Such descriptors are alternatives: they deny a call only when all are over."},
		{"share_threshold", plain(boolForm), "All values that the pattern, expression or networks match share one bucket."},
		{"detailed_metric", plain(boolForm), "Puts every entry's value in the metrics' rule label."},
		{"value_to_metric", plain(boolForm), "Puts this entry's value in the metrics' rule label."},
		{"metadata", plain(dataForm), "Returned as dynamic metadata when the descriptor passes."},
	})
	limitSection = inheritedSection("a rate limit", []entry{
		{"unit", choiceOf(periodUnitNames), "The unit of the period. A month is 30 days and a year 365."},
		{"requests_per_unit", plain(amountForm), "The amount for each period. 0 denies everything."},
		{"unit_multiplier", plain(wholeForm), "The period is this many units, up to ten years."},
		{"max_concurrent", plain(wholeForm), "The most requests in flight, in place of an amount and a unit."},
		{"lease", plain(durationForm), "For max_concurrent: when a place that is never freed lapses. Default 5m."},
		{"unlimited", plain(boolForm), "Allows every call, in place of an amount and a unit."},
		{"name", plain(textForm), "Shown in headers, metrics and metadata."},
		{"replaces", listOf(within(replacesSection.name)), "Limits that are dropped from any call that this one applies to."},
		{"algorithm", choiceOf(algorithmNames), "How usage is counted and regained."},
		{"burst", plain(positiveForm), "The size of a token or leaky bucket. Default: the amount."},
		{"initial", plain(amountForm), "What a new token bucket holds. Default: full."},
		{"refill", choiceOf(refillNames), "Whether a token bucket refills steadily, or once each period."},
		{"calendar", plain(textForm), "A time zone, such as Europe/Paris, whose calendar a fixed window follows."},
		{"per", plain(textsForm), "The entry keys that identify the bucket. Needs a name."},
		{"charge", choiceOf(chargeNames), "Whether only admitted calls are charged, or denied ones too."},
		{"capacity", plain(wholeForm), "The number of internal tokens that a bucket is divided into."},
		{"rounding", choiceOf(roundingNames), "How a price becomes whole internal tokens."},
		{"meter", plain(textForm), "The meter that weighs calls for this limit."},
		{"max_weight", plain(positiveForm), "Refuses a call that weighs more."},
		{"max_growth", within(growthSection.name), "Refuses calls while their settled weight grows too fast. Needs a meter."},
		{"on_exceeded", within(responseSection.name), "What happens to a call over the limit."},
		{"notify_at", plain(textsForm), "Shares of the amount, such as [80%, 100%], at which usage is posted to --notify-url."},
		{"on_store_error", choiceOf(policyNames), "What happens to a call when Redis fails."},
		{"consistency", choiceOf(consistencyNames),
			"Whether each call asks the store, or replicas count locally and share estimates."},
		{"max_acceleration", form{kind: positiveOrSectionForm, section: accelerationSection.name},
			"Refuses a sudden rise in the rate of calls. A plain number is by the second, and needs consistency: estimated."},
		{"hidden", plain(boolForm), "Keeps the limit out of rate-limit headers."},
	})
	replacesSection = inheritedSection("replaces", []entry{
		{"name", needed(plain(textForm)), "The name of the limit to drop."},
	})
	planSection = newSection("plan", []entry{
		{"by", needed(plain(textForm)), "The entry key whose value names the consumer."},
		{"from", plain(textForm), "The entry key whose value names the plan of a consumer whose record names none."},
		{"default", plain(textForm), "The plan of consumers that have none."},
		{"history", form{kind: boolOrSectionForm, section: historySection.name},
			"Keeps what each consumer used: true, or for how long."},
	})
	historySection = newSection("history", []entry{
		{"hours", plain(wholeForm), "How many hours are kept. Default 168."},
		{"days", plain(wholeForm), "How many days are kept. Default 400."},
	})
	meterSection = newSection("a meter", []entry{
		{"default", plain(amountOrSkipForm),
			"The weight of a call that nothing matches, or skip to leave the meter's limits out. Default 1."},
		{"weights", listOf(within(weightSection.name)), "Weights for kinds of call. The first match wins."},
		{"learn", within(learnSection.name), "Learns weights from settlements."},
		{"settle", within(settleSection.name), "Says that calls are settled, and where Envoy finds their true amount."},
		{"prices", listOf(within(priceSection.name)), "Makes this meter out of others. The first match wins."},
	})
	weightSection = newSection("a weight", []entry{
		{"match", mapOf(plain(textForm)), "Entries that the call must hold. Values may hold *."},
		{"weight", plain(amountOrSkipForm), "The weight, or skip to leave the meter's limits out."},
		{"expr", plain(textForm), "A CEL formula, in place of weight."},
	})
	learnSection = newSection("learn", []entry{
		{"by", needed(plain(textsForm)), "The entry keys that make a kind of call."},
	})
	growthSection = newSection("max_growth", []entry{
		{"factor", needed(plain(positiveForm)),
			"Trips when the mean weight is this many times that of the window before. Above 1."},
		{"window", needed(plain(durationForm)), "The length of a window, such as 5m."},
	})
	responseSection = newSection("on_exceeded", []entry{
		{"action", choiceOf(actionWords), "Deny the call, hold it until it fits, allow it with a mark, or only report it."},
		{"body", plain(textForm), "The body of a denial."},
		{"headers", mapOf(plain(textForm)), "Headers to send with a denial."},
		{"class", plain(textForm), "For degrade: sent upstream in x-tollgate-class."},
		{"max_delay", plain(durationForm), "For delay: the longest that a call is held, such as 500ms."},
		{"notify", plain(boolForm), "Posts to --notify-url, at most once for a bucket and period."},
		{"ban", within(banSection.name), "Refuses every call of a bucket for a while, after it has been denied too often."},
	})
	banSection = newSection("ban", []entry{
		{"after", needed(plain(wholeForm)), "The number of denials that earns a ban."},
		{"within", plain(durationForm), "The span that holds those denials, such as 10s. Needed if after is above 1."},
		{"for", needed(plain(durationForm)), "The length of the first ban, such as 10m."},
		{"factor", plain(positiveForm), "Each further ban is this many times longer. Default 1."},
		{"max", plain(durationForm),
			"The longest ban, and the clean spell that forgets earlier ones. Default 24h with a factor."},
	})
	accelerationSection = newSection("max_acceleration", []entry{
		{"rate", needed(plain(positiveForm)), "The most that one unit of time may be offered beyond the one before."},
		{"unit", needed(choiceOf(accelerationUnitNames)), "The unit of time."},
	})

	// inheritedKeys are all the keys that envoyproxy/ratelimit knows.
	inheritedKeys = strings.Fields(`domain key value descriptors rate_limit unit requests_per_unit unlimited shadow_mode
		quota_mode name replaces detailed_metric value_to_metric share_threshold metadata`)
)
