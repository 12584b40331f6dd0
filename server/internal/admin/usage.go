package admin

import (
	"cmp"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/internal/adminapi"
	"github.com/tollgate-rls/tollgate/internal/override"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
	"github.com/tollgate-rls/tollgate/server/internal/observe/activity"
)

type explained struct {
	Allowed     bool                  `json:"allowed"`
	Descriptors []explainedDescriptor `json:"descriptors"`
}

type explainedDescriptor struct {
	descriptors.Explanation
	Buckets []adminapi.Bucket `json:"buckets"`
}

// withCall makes an endpoint of a route whose body is a call.
func (a *api) withCall(serve func(http.ResponseWriter, *http.Request, *decision.Decision) error) endpoint {
	return func(w http.ResponseWriter, r *http.Request) error {
		message, turn, err := a.Gate.ReadJSON(w, r)
		defer turn.End()
		if err != nil {
			return err
		}
		d := &decision.Decision{Message: message}
		if err := a.Decider.Match(d); err != nil {
			return err
		}
		return serve(w, r, d)
	}
}

func (a *api) explain(w http.ResponseWriter, r *http.Request, d *decision.Decision) error {
	if err := a.Decider.Inspect(r.Context(), d, nil); err != nil {
		return err
	}
	// In shadow mode, a call that is over a limit still passes.
	allowed := !d.Over || a.Decider.Answers.Shadow
	return respond(w, explained{Allowed: allowed, Descriptors: describe(d)})
}

func (a *api) usage(w http.ResponseWriter, r *http.Request, d *decision.Decision) error {
	return a.callUsage(w, r, d, false)
}

func (a *api) reset(w http.ResponseWriter, r *http.Request, d *decision.Decision) error {
	return a.callUsage(w, r, d, true)
}

func (a *api) callUsage(w http.ResponseWriter, r *http.Request, d *decision.Decision, reset bool) error {
	usage, err := a.inspect(r, d, reset)
	if err != nil {
		return err
	}
	return respond(w, usage)
}

type consumerUsage struct {
	adminapi.Usage
	Plan string `json:"plan"`
	// PlanAssumed says that Plan is only the default, and the consumer's calls may name another.
	PlanAssumed bool `json:"plan_assumed,omitempty"`
	// Recent is by the minute, on this replica.
	Recent activity.Traffic `json:"recent"`
}

func (a *api) consumerUsage(w http.ResponseWriter, r *http.Request) error {
	index, err := a.rules()
	if err != nil {
		return err
	}
	var entries []descriptors.Entry
	for _, entry := range r.URL.Query()["entry"] {
		key, value, ok := strings.Cut(entry, "=")
		if !ok && entry != "" {
			return invalid("entry must be key=value")
		}
		entries = append(entries, descriptors.Entry{Key: key, Value: value})
	}
	domain := r.PathValue("domain")
	id := r.PathValue("id")
	d := new(decision.Decision)
	usesPlans, err := d.MatchConsumer(index, &d.Call, domain, id, entries)
	if err != nil {
		return err
	}
	if !usesPlans {
		return refuseWithoutPlans(domain)
	}
	usage, err := a.inspect(r, d, r.Method == http.MethodDelete)
	if err != nil {
		return err
	}
	return respond(w, consumerUsage{
		Usage:       usage,
		Plan:        d.PlanOf(&d.Items[0]),
		PlanAssumed: isPlanAssumed(d),
		Recent:      a.Reporter.Recent.Consumer(domain, id),
	})
}

// inspect reads a call's buckets, or those of the query's name. To reset, it first
// fills those that the query's name and holder choose: by default, all.
func (a *api) inspect(r *http.Request, d *decision.Decision, reset bool) (adminapi.Usage, error) {
	wantedName := r.URL.Query().Get("name")
	wantedHolder := r.URL.Query().Get("holder")
	isReset := func(name string, holder descriptors.Holder) bool {
		nameFits := wantedName == "" || wantedName == name
		// A limit that comes from no plan has no holder, and the query calls that "rule".
		holderFits := wantedHolder == "" || wantedHolder == cmp.Or(string(holder), "rule")
		return reset && nameFits && holderFits
	}
	usage := adminapi.Usage{Buckets: []adminapi.Bucket{}}
	d.KeepSkipped = true
	a.recallPlans(d, reset)
	if err := a.Decider.Inspect(r.Context(), d, isReset); err != nil {
		return usage, err
	}
	resets := a.logResets(r, d, isReset)

	for _, descriptor := range describe(d) {
		usage.Buckets = append(usage.Buckets, descriptor.Buckets...)
		usage.Notes = append(usage.Notes, descriptor.Notes...)
	}
	for i, bucket := range usage.Buckets {
		usage.Buckets[i].WasReset = isReset(bucket.Name, bucket.Holder)
	}
	if !reset && wantedName != "" {
		usage.Buckets = slices.DeleteFunc(usage.Buckets, func(bucket adminapi.Bucket) bool { return bucket.Name != wantedName })
	}
	if reset && resets == 0 {
		reasons := append([]string{"there is no such bucket to reset"}, usage.Notes...)
		return usage, refuse(http.StatusNotFound, "%s", strings.Join(reasons, "; "))
	}
	return usage, nil
}

// recallPlans prepares a look at consumers whose plan may come from an entry that was not given.
// The plan that their calls last had is the best guess, and a reset must not depend on a guess.
func (a *api) recallPlans(d *decision.Decision, reset bool) {
	for i := range d.Items {
		item := &d.Items[i]
		if d.TakesPlanFromCall(item) {
			item.Consumer.LastPlan = a.Reporter.Recent.LastPlan(d.DomainName(), item.Consumer.ID)
			item.Consumer.EveryPlan = reset
		}
	}
}

// isPlanAssumed reports whether the first consumer of a look is shown on the default plan only
// because nothing says which plan its calls name.
func isPlanAssumed(d *decision.Decision) bool {
	item := &d.Items[0]
	return d.LacksPlanEntry(item) && !d.HasPlan(item.Consumer.LastPlan)
}

// logResets logs each limit that was reset, and counts them.
func (a *api) logResets(r *http.Request, d *decision.Decision, isReset func(string, descriptors.Holder) bool) (count int) {
	for _, line := range d.Lines {
		// A mirror is a further line for the limit before it, which has been logged already.
		if line.Mirror || !isReset(line.Limit.Label, line.Holder) {
			continue
		}
		count++
		a.logChange(r, "bucket reset", "domain", d.DomainName(), "rule", d.RuleName(line.Item), "limit", line.Limit.Label,
			"consumer", d.Items[line.Item].Consumer.ID, "holder", line.Holder)
	}
	return count
}

// describe joins each descriptor's explanation with what its buckets said.
func describe(d *decision.Decision) []explainedDescriptor {
	var described []explainedDescriptor
	for i, explanation := range d.Explain() {
		buckets := []adminapi.Bucket{}
		for j, sum := range explanation.Limits {
			// Such a bucket only counts a meter for a limit that is lifted, and limits nothing.
			if strings.HasSuffix(sum.Bucket, override.BucketSuffix) {
				continue
			}
			check := &d.Verdicts[i].Checks[j]
			bucket := adminapi.Bucket{
				Descriptor:   explanation.Descriptor,
				Sum:          sum,
				Exceeded:     check.Result.Denied,
				Remaining:    check.Remaining(),
				ResetSeconds: decision.Seconds(check.Result.Reset),
				WaitSeconds:  decision.Seconds(check.Result.Wait),
			}
			switch sum.Holder {
			case descriptors.Member:
				bucket.HolderID = explanation.Consumer
			case descriptors.Group:
				bucket.HolderID = explanation.Group
			}
			bucket.Refusal = descriptors.Refusal(check.Reason())
			// An overdrawn bucket has used more than it holds.
			bucket.Used = max(sum.Burst-bucket.Remaining, check.Limit.Units(check.Result.Used))
			buckets = append(buckets, bucket)
		}
		// A limit that an override lifts is not among the buckets, so a note shows it.
		for _, line := range d.Items[i].Consumer.Lifted {
			note := fmt.Sprintf("%s is unlimited, by an override of the %s", line.Limit.Label, line.Holder)
			explanation.Notes = append(explanation.Notes, note)
		}
		described = append(described, explainedDescriptor{Explanation: explanation, Buckets: buckets})
	}
	return described
}
