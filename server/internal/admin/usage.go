package admin

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/internal/adminapi"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
)

type explained struct {
	Allowed     bool                  `json:"allowed"`
	NextCall    adminapi.NextCall     `json:"next_call"`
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
	outcome, err := a.Decider.DryRun(r.Context(), d, 0)
	if err != nil {
		return err
	}
	answer := explained{Allowed: !outcome.Verdict.Denies(), NextCall: viewOutcome(outcome)}
	explanations, views := a.describe(d)
	for i, explanation := range explanations {
		answer.Descriptors = append(answer.Descriptors, explainedDescriptor{Explanation: explanation, Buckets: bucketsOf(views[i])})
	}
	return respond(w, answer)
}

func (a *api) usage(w http.ResponseWriter, r *http.Request, d *decision.Decision) error {
	return a.callUsage(w, r, d, nil)
}

func (a *api) reset(w http.ResponseWriter, r *http.Request, d *decision.Decision) error {
	return a.callUsage(w, r, d, readResetChoice(r))
}

func (a *api) callUsage(w http.ResponseWriter, r *http.Request, given *decision.Decision, reset *resetChoice) error {
	index, err := a.rules()
	if err != nil {
		return err
	}
	q := question{call: given.Call}
	// The buckets are read first, so that the dry runs find any reset done, and estimates up to date.
	shown, readErr := a.read(r.Context(), index, &q, reset)
	if readErr != nil && reset != nil {
		return readErr
	}
	plain, err := a.ask(r.Context(), index, q)
	if err != nil {
		return cmp.Or(readErr, err)
	}
	runs, err := a.atEachWeight(r.Context(), index, plain)
	if err != nil {
		return cmp.Or(readErr, err)
	}
	if readErr != nil {
		return usageUnknown(readErr, runs)
	}
	answerFrom(shown.views, a.metBy(runs))
	usage, err := a.finish(r, shown, runs, reset)
	if err != nil {
		return err
	}
	return respond(w, usage)
}

// A resetChoice says which buckets to reset. The zero value chooses all.
type resetChoice struct {
	name, holder string
	// ids is nil unless only some buckets are meant.
	ids []string
}

// These are holders that a query can name, beside those of plans' limits.
const (
	// ruleHolder is that of a limit which comes from no plan.
	ruleHolder = "rule"
	// ownHolder is a consumer's plan, and the limits beside it.
	ownHolder = "own"
)

func readResetChoice(r *http.Request) *resetChoice {
	query := r.URL.Query()
	choice := &resetChoice{name: query.Get("name"), holder: query.Get("holder")}
	if id := query.Get("bucket"); id != "" {
		choice.ids = []string{id}
	}
	return choice
}

func (c *resetChoice) chooses(name string, holder descriptors.Holder) bool {
	isOwn := c.holder == ownHolder && holder != descriptors.Group
	holderFits := c.holder == "" || isOwn || c.holder == cmp.Or(string(holder), ruleHolder)
	return holderFits && (c.name == "" || c.name == name)
}

// A reading is the buckets of a call or of a plan, as the store has them.
type reading struct {
	d     *decision.Decision
	views []bucketView
	notes []string
}

// read lists a question's buckets, even those of meters that skip its call. Unless reset is nil, it
// first fills those that reset chooses.
func (a *api) read(ctx context.Context, index *descriptors.Index, q *question, reset *resetChoice) (*reading, error) {
	d, err := a.match(index, q)
	if err != nil {
		return nil, err
	}
	d.KeepSkipped = true
	if reset == nil {
		err = a.Decider.Inspect(ctx, d, nil)
	} else {
		// The plan that calls last named is only a guess, and a reset must not depend on one.
		for i := range d.Items {
			d.Items[i].Consumer.EveryPlan = true
		}
		err = a.Decider.ResetSome(ctx, d, reset.chooses, reset.ids)
	}
	if err != nil {
		return nil, err
	}
	explanations, views := a.describe(d)
	found := &reading{d: d, views: slices.Concat(views...)}
	for _, explanation := range explanations {
		found.notes = append(found.notes, explanation.Notes...)
	}
	return found, nil
}

// usageUnknown is the error for buckets that the store cannot show. This replica's share of them would
// pass for the whole, but what it does to calls meanwhile is known.
func usageUnknown(err error, runs []run) error {
	return fmt.Errorf("%w; until usage can be read, the next call to this replica: %s", err, nextCallOf(runs, true).Summary)
}

// finish makes the answer to a look or a reset, and logs what was reset.
func (a *api) finish(r *http.Request, shown *reading, runs []run, reset *resetChoice) (adminapi.Usage, error) {
	usage := adminapi.Usage{Buckets: bucketsOf(shown.views), Notes: shown.notes, NextCall: nextCallOf(runs, isReader(r))}
	shownDigest, err := a.digestsFor(r)
	if err != nil {
		return usage, err
	}
	resets := 0
	for i := range usage.Buckets {
		bucket := &usage.Buckets[i]
		bucket.ID = shownDigest(bucket.ID)
		if bucket.WasReset {
			resets++
			a.logReset(r, shown, &shown.views[i])
		}
	}
	if reset != nil && resets == 0 {
		reasons := append([]string{"there is no such bucket to reset"}, usage.Notes...)
		return usage, refuse(http.StatusNotFound, "%s", strings.Join(reasons, "; "))
	}
	if name := r.URL.Query().Get("name"); reset == nil && name != "" {
		usage.Buckets = slices.DeleteFunc(usage.Buckets, func(bucket adminapi.Bucket) bool { return bucket.Name != name })
	}
	return usage, nil
}

func (a *api) logReset(r *http.Request, shown *reading, view *bucketView) {
	d := shown.d
	if view.run != nil {
		d = view.run.d
	}
	item := view.check.Item
	a.logChange(r, "bucket reset", "domain", d.DomainName(), "rule", d.RuleName(item), "limit", view.Name,
		"consumer", d.Items[item].Consumer.ID, "holder", view.Holder)
}
