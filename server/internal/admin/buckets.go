package admin

import (
	"fmt"
	"slices"
	"strings"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/internal/adminapi"
	"github.com/tollgate-rls/tollgate/internal/override"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
)

// A bucketView is a bucket as it is shown, with the check that it shows.
type bucketView struct {
	adminapi.Bucket
	check   *decision.Check
	outcome decision.Outcome
	// run is the dry run that has the check, or nil if the bucket was only read.
	run *run
}

// describe joins each descriptor's explanation with what its buckets said.
func (a *api) describe(d *decision.Decision) (explanations []descriptors.Explanation, views [][]bucketView) {
	explanations = d.Explain()
	views = make([][]bucketView, len(explanations))
	for i := range explanations {
		explanation := &explanations[i]
		for j, sum := range explanation.Limits {
			// Such a bucket only counts a meter for a limit that is lifted, and limits nothing.
			if !strings.HasSuffix(sum.Bucket, override.BucketSuffix) {
				views[i] = append(views[i], a.viewBucket(d, &d.Verdicts[i].Checks[j], explanation, sum))
			}
		}
		// A limit that an override lifts is not among the buckets, so a note shows it.
		for _, line := range d.Items[i].Consumer.Lifted {
			note := fmt.Sprintf("%s is unlimited, by an override of the %s", line.Limit.Label, line.Holder)
			explanation.Notes = append(explanation.Notes, note)
		}
	}
	return explanations, views
}

func (a *api) viewBucket(d *decision.Decision, c *decision.Check, e *descriptors.Explanation, sum descriptors.Sum) bucketView {
	outcome := a.Decider.OutcomeOf(c)
	bucket := adminapi.Bucket{
		ID:           d.LimitID(c),
		Descriptor:   e.Descriptor,
		Sum:          sum,
		Exceeded:     c.Result.Denied,
		ResetSeconds: decision.Seconds(c.Result.Reset),
		WaitSeconds:  decision.Seconds(c.Result.Wait),
		For:          wordEntries(countedPer(d, c), false),
		Verdict:      outcome.Verdict,
		Summary:      summaryOf(outcome),
		WasReset:     c.Request.Op == backend.Reset,
	}
	switch sum.Holder {
	case descriptors.Member:
		bucket.HolderID = e.Consumer
	case descriptors.Group:
		bucket.HolderID = e.Group
	}
	bucket.Refusal = descriptors.Refusal(c.Reason())
	bucket.Used, bucket.Remaining = c.Level()
	return bucketView{Bucket: bucket, check: c, outcome: outcome}
}

// countedPer returns the entries that a check's limit counts per, but for any that names a consumer.
func countedPer(d *decision.Decision, c *decision.Check) []descriptors.Entry {
	if c.Limit.Per == nil {
		return nil
	}
	return slices.DeleteFunc(d.Subject(c), func(entry descriptors.Entry) bool {
		namesConsumer := func(item descriptors.Item) bool {
			return item.Rule != nil && item.Rule.Plan != nil && item.Rule.Plan.By == entry.Key
		}
		return !slices.Contains(c.Limit.Per, entry.Key) || slices.ContainsFunc(d.Items, namesConsumer)
	})
}

// metBy returns each bucket that some runs met, with what it says to the call that it is hardest on.
func (a *api) metBy(runs []run) (met []bucketView) {
	indexes := map[string]int{}
	passed := map[string]bool{}
	for i := range runs {
		_, views := a.describe(runs[i].d)
		inThisRun := map[string]bool{}
		for _, view := range slices.Concat(views...) {
			view.run = &runs[i]
			// Of two descriptors on one bucket, it is enough that one is denied.
			inThisRun[view.ID] = inThisRun[view.ID] || view.Verdict.Denies()
			at, isListed := indexes[view.ID]
			if !isListed {
				indexes[view.ID] = len(met)
				met = append(met, view)
			} else if compareOutcomes(view.outcome, met[at].outcome) > 0 {
				met[at] = view
			}
		}
		for id, denies := range inThisRun {
			passed[id] = passed[id] || !denies
		}
	}
	for i := range met {
		if view := &met[i]; view.Verdict.Denies() && passed[view.ID] {
			view.Verdict = adminapi.SomePass
			view.Summary = "some calls pass, and some are " + view.Summary
		}
	}
	return met
}

// answerFrom gives buckets that were read the price and the answer of the calls that met them. It
// returns those that were met and not read.
func answerFrom(read, met []bucketView) (others []bucketView) {
	indexes := map[string]int{}
	for i, view := range met {
		indexes[view.ID] = i
	}
	wasRead := map[string]bool{}
	for i := range read {
		view := &read[i]
		wasRead[view.ID] = true
		at, wasMet := indexes[view.ID]
		if !wasMet {
			view.allowForUnknownWeight()
			continue
		}
		answered := met[at]
		answered.Descriptor = view.Descriptor
		answered.For = view.For
		answered.WasReset = view.WasReset
		answered.Sum.Bucket = view.Sum.Bucket
		if answered.Burst == view.Burst {
			// A dry run sees an estimate as this replica has it, and a reading asks the others too.
			answered.Used = view.Used
			answered.Remaining = view.Remaining
		}
		if answered.run.isRecalled {
			// The failure of a formula may quote a caller's value.
			answered.WeightReason, _, _ = strings.Cut(answered.WeightReason, ": ")
		}
		*view = answered
	}
	return slices.DeleteFunc(met, func(view bucketView) bool { return wasRead[view.ID] })
}

// allowForUnknownWeight corrects a bucket that no call met, and that was asked for a whole unit
// for want of a weight. Less than that may be room for many calls.
func (view *bucketView) allowForUnknownWeight() {
	hasNoWeight := view.Meter != "" && view.Weight == 0 && view.Hits == 0
	if hasNoWeight && view.Remaining > 0 && view.check.Cause == decision.Spent {
		view.Exceeded = false
		view.WaitSeconds = 0
		view.Verdict = adminapi.Passes
		view.Summary = fmt.Sprintf("passes, if it weighs at most %v", view.Remaining)
	}
}

// mask hides the values that callers sent.
func (view *bucketView) mask() {
	d := view.run.d
	view.Descriptor = wordEntries(d.Call.Descriptors[view.check.Item].Entries, true)
	view.For = wordEntries(countedPer(d, view.check), true)
	view.Sum.Bucket = adminapi.Mask
	view.WeightReason, _, _ = strings.Cut(view.WeightReason, ": ")
}

// bucketsOf is never nil, so that in JSON none is [] and not null.
func bucketsOf(views []bucketView) []adminapi.Bucket {
	buckets := make([]adminapi.Bucket, len(views))
	for i := range views {
		buckets[i] = views[i].Bucket
	}
	return buckets
}
