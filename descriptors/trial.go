package descriptors

import (
	"slices"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
)

// A trial is a limit in shadow, by its own action or its rule's shadow_mode. Every other limit is
// live. A call must get the answer that it would get without its trials. So a trial replaces no
// limit, is no alternative in quota mode, fails no call, and writes nothing that a live limit reads.
//
// A trial keeps its usual key wherever it can, so that its usage is there when it goes live.
// There are two ways in which a live limit can come to the same key:
//
//   - By name, in a plan or with per. The trial then counts under a key with a further ending.
//     It also looks at the live bucket, to report what the two usages together would deny.
//   - As a limit in the call. Any descriptor may bring one, so every trial would have to move.
//     The limit in the call does so instead, where its rule has a trial on its key.

// These end the keys of a trial, and of a limit in the call, that have moved out of the other's way.
const (
	trialSuffix    = "~shadow"
	overrideSuffix = "~call"
)

// liveUse is what the live limits of a domain read, beyond the buckets of their own descriptors.
type liveUse struct {
	appliesPlans bool
	planNames    map[string]bool // of limits in plans
	perNames     map[string]bool // of rules' limits with per
	meters       map[*config.Meter]bool
}

// note records the live limits of one node.
func (u *liveUse) note(node *config.Node, plans map[string][]*config.Limit) {
	if node.Shadow {
		return
	}
	for _, limit := range node.Limits {
		u.noteLimit(limit, Nobody)
	}
	if node.Plan == nil || u.appliesPlans {
		return
	}
	// A consumer can be on any plan, whatever the node's default.
	u.appliesPlans = true
	for _, plan := range plans {
		for _, limit := range plan {
			u.noteLimit(limit, Member)
		}
	}
}

func (u *liveUse) noteLimit(limit *config.Limit, holder Holder) {
	if limit.OnExceeded.Shadow || limit.Unlimited {
		return
	}
	for _, m := range withMeter(nil, limit.Meter) {
		put(&u.meters, m, true)
	}
	switch {
	case holder != Nobody:
		put(&u.planNames, limit.Name, true)
	case limit.Per != nil:
		put(&u.perNames, limit.Name, true)
	}
}

// sharesNameWith reports whether a live limit has its buckets by the name that a line's has. The
// period is left out, since a limit in the call or an override can give that one any.
func (u *liveUse) sharesNameWith(line *Line) bool {
	if line.Holder != Nobody {
		return u.planNames[line.Limit.Name]
	}
	return line.Limit.Per != nil && u.perNames[line.Limit.Name]
}

// isTrial reports whether a limit is a trial when a rule, which may be nil, applies it.
func (ix *Index) isTrial(limit *config.Limit, rule *Rule, holder Holder) bool {
	if limit.OnExceeded.Shadow {
		return true
	}
	return rule != nil && rule.Shadow && !ix.shadowsAsRatelimit(limit, holder)
}

// markTrial makes a line a trial, if it is one. A rule's shadow mode does not reach a limit that
// the call brought.
func (b *Bill) markTrial(line *Line) {
	line.trial = !line.Limit.overridden && b.index.isTrial(line.Limit.Limit, b.Items[line.Item].Rule, line.Holder)
	line.countsApart = line.trial && !line.Limit.lifted && b.domain.live.sharesNameWith(line)
}

// failingNoCall returns a limit that allows calls where l would fail them with the store's error.
// That is said on the limit and not on its request, so that it goes into receipts.
func (l *Limit) failingNoCall() *Limit {
	if l.OnStoreError != backend.FailError {
		return l
	}
	lenient := *l
	lenient.Limit = new(*l.Limit)
	lenient.OnStoreError = backend.FailAllow
	if l.guard != nil {
		lenient.guard = l.guard.failingNoCall()
	}
	return &lenient
}

// hasTrialOnKeyOf reports whether one of a rule's trials has the bucket that an override would.
func (ix *Index) hasTrialOnKeyOf(rule *Rule, override *Limit) bool {
	if rule == nil || override.Per != nil {
		return false
	}
	return slices.ContainsFunc(rule.limits, func(l *Limit) bool {
		if l.Per != nil || !ix.isTrial(l.Limit, rule, Nobody) {
			return false
		}
		// A counter's key has no period, so any two meet when their windows start together.
		if l.isCounter() || override.isCounter() {
			return l.isCounter() && override.isCounter()
		}
		return l.keyEnd == override.keyEnd
	})
}

// needsLook reports whether a line is to be followed by a look at the other of its limit's two
// counts. A trial looks at the live one. A bill for a consumer looks at the trial's, so that
// resetting the consumer clears both.
func (b *Bill) needsLook(line *Line) bool {
	if !line.isPrimary() || line.Limit.Unlimited || line.Limit.lifted {
		return false
	}
	if line.countsApart {
		// Both buckets would lack what initial holds back, which must not count twice.
		return line.Limit.shape.Spent == 0 && b.seeksAdmission(line.Item)
	}
	return b.forConsumer && b.domain.triesPlans && b.domain.live.sharesNameWith(line)
}

// lookBeside returns the line that looks at the other count of a line's limit.
func lookBeside(line Line) Line {
	// It has the limit's key and numbers, and nothing that weighs, refuses or settles a call.
	source := *line.Limit.Limit
	source.Meter = nil
	source.MaxWeight = 0
	source.MaxGrowth = nil
	source.OnStoreError = backend.FailAllow
	line.Limit = &Limit{Limit: &source, Label: line.Limit.Label, shape: line.Limit.shape, keyEnd: line.Limit.keyEnd}

	line.Mirror = true
	line.OnlyLooks = true
	line.Shadow = true
	line.countsApart = !line.countsApart
	return line
}

// keepTrialsFromTeaching takes its kind from a call that only trials or usage history weigh on some
// meter, if live limits charge other calls by what that meter learns.
func (b *Bill) keepTrialsFromTeaching() {
	if !b.hasTrials && len(b.Uses) == 0 {
		return
	}
	for i := range b.Weighings {
		if w := &b.Weighings[i]; w.Kind != nil && !b.mayTeach(w.Meter) {
			w.Kind = nil
		}
	}
	// A short receipt has no kind, so its first correction has been given one afresh.
	for i := range b.Lines {
		line := &b.Lines[i]
		namesKind := line.Correction != nil && line.Correction.Kind != nil
		if line.trial && namesKind && !b.mayTeach(line.Limit.Meter) {
			line.Correction.Kind = nil
		}
	}
}

func (b *Bill) mayTeach(m *config.Meter) bool {
	isLiveOnMeter := func(line Line) bool { return !line.trial && line.Limit.Meter.Counts(m) }
	return !b.domain.live.meters[m] || slices.ContainsFunc(b.Lines, isLiveOnMeter)
}
