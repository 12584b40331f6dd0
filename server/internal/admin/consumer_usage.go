package admin

import (
	"context"
	"net/http"
	"slices"
	"strings"

	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/internal/adminapi"
	"github.com/tollgate-rls/tollgate/server/internal/observe/activity"
)

type consumerUsage struct {
	adminapi.Usage
	Plan string `json:"plan"`
	// PlanAssumed says that Plan is only a default, and the consumer's calls may meet another.
	PlanAssumed bool `json:"plan_assumed,omitempty"`
	// Recent is by the minute, on this replica.
	Recent activity.Traffic `json:"recent"`
}

// A standing is a consumer's buckets, and what its calls would get.
type standing struct {
	*reading
	consumerRuns
}

func (s *standing) item() *descriptors.Item { return &s.d.Items[0] }

// isPlanAssumed reports whether the consumer is shown on a default plan only because nothing says
// which plan its calls meet.
func (s *standing) isPlanAssumed() bool {
	return s.rulesDiffer || (s.d.LacksPlanEntry(s.item()) && !s.d.HasPlan(s.item().Consumer.LastPlan))
}

func (a *api) consumerUsage(w http.ResponseWriter, r *http.Request) error {
	look, err := a.readConsumerLook(r)
	if err != nil {
		return err
	}
	var reset *resetChoice
	if r.Method == http.MethodDelete {
		reset = readResetChoice(r)
	}
	s, err := a.standingOf(r.Context(), look, reset, isReader(r))
	if err != nil {
		return err
	}
	usage, err := a.finish(r, s.reading, s.runs, reset)
	if err != nil {
		return err
	}
	if s.areGuessed && a.hasOtherReplicas() {
		usage.Notes = append(usage.Notes, "this replica has not seen the consumer's calls, so a limit on another of their descriptors may be missing")
	}
	return respond(w, consumerUsage{
		Usage:       usage,
		Plan:        s.d.PlanOf(s.item()),
		PlanAssumed: s.isPlanAssumed(),
		Recent:      a.Reporter.Recent.Consumer(look.domain, look.id),
	})
}

func (a *api) readConsumerLook(r *http.Request) (*consumerLook, error) {
	index, err := a.rules()
	if err != nil {
		return nil, err
	}
	look := &consumerLook{index: index, domain: r.PathValue("domain"), id: r.PathValue("id")}
	for _, entry := range r.URL.Query()["entry"] {
		if entry == "" {
			continue
		}
		key, value, ok := strings.Cut(entry, "=")
		if !ok {
			return nil, invalid("entry must be key=value")
		}
		look.given = append(look.given, descriptors.Entry{Key: key, Value: value})
	}
	if len(look.given) > descriptors.MaxEntries {
		return nil, invalid("entry may be given at most %d times", descriptors.MaxEntries)
	}
	if index.PlanChoice(look.domain) == nil {
		return nil, refuseWithoutPlans(look.domain)
	}
	look.paths = planPaths(index.Domain(look.domain))
	_, seen := a.sightings(r.Context(), look.domain)
	look.seen = seen[look.id]
	return look, nil
}

// standingOf reads the buckets of a consumer's plans, and adds the others that bear on its calls.
// Unless reset is nil, it first fills those that reset chooses.
func (a *api) standingOf(ctx context.Context, look *consumerLook, reset *resetChoice, masked bool) (*standing, error) {
	found, err := a.askAboutConsumer(ctx, look)
	if err != nil {
		return nil, err
	}
	plans := look.plansMetBy(&found.runs[0])
	shown, err := a.read(ctx, look.index, &plans, reset)
	if err != nil {
		return nil, usageUnknown(err, found.runs)
	}
	others := a.othersThatBear(look, shown, found.runs, nil)
	if reset != nil {
		wereReset, err := a.resetOthers(ctx, look, others, reset)
		if err != nil {
			return nil, err
		}
		for i := range found.runs {
			found.runs[i], err = a.ask(ctx, look.index, found.runs[i].question)
			if err != nil {
				return nil, err
			}
		}
		others = a.othersThatBear(look, shown, found.runs, wereReset)
	}
	for _, view := range others {
		if masked && view.run.isRecalled {
			view.mask()
		}
		shown.views = append(shown.views, view)
	}
	return &standing{reading: shown, consumerRuns: found}, nil
}

// plansMetBy returns the question about the consumer's plans alone, as a run's rule applies them.
func (look *consumerLook) plansMetBy(r *run) question {
	item := look.itemOf(r.d)
	q := question{
		call:      descriptors.Call{Domain: look.domain},
		planAlone: &planAlone{id: look.id, choice: item.Rule.Plan},
	}
	if !r.d.LacksPlanEntry(item) || r.d.HasPlan(item.Consumer.LastPlan) {
		q.lastPlan = r.d.PlanOf(item)
	}
	if !r.isRecalled && look.seen.plan == "" && indexOfKey(look.given, item.Rule.Plan.From) < 0 {
		// The call was made up, and so was any plan that it names.
		q.lastPlan = item.Consumer.LastPlan
	}
	return q.with(look.given)
}

// othersThatBear gives the buckets of a consumer's plans the answers of its calls. It returns the other
// buckets that those calls meet, if they are the consumer's alone or are in its way.
func (a *api) othersThatBear(look *consumerLook, shown *reading, runs []run, wereReset []string) []bucketView {
	others := answerFrom(shown.views, a.metBy(runs))
	for i := range others {
		view := &others[i]
		view.Shared = look.isShared(view.run.d, view.check)
		if look.isOfAnother(view.run.d, view.check) {
			item := &view.run.d.Items[view.check.Item]
			view.For = strings.TrimSpace(item.Rule.Plan.By + "=" + item.Consumer.ID + " " + view.For)
		}
		view.WasReset = slices.Contains(wereReset, view.ID)
	}
	return slices.DeleteFunc(others, func(view bucketView) bool {
		isMet := view.run.isRecalled || view.Used > 0
		isOwn := view.For == "" && !view.Shared
		isInTheWay := view.outcome.Check != nil
		return !view.WasReset && !isInTheWay && (!isOwn || !isMet)
	})
}

// resetOthers resets those that are chosen of the buckets beyond a consumer's plans, and returns
// their ids. One that is shared is reset only by its id.
func (a *api) resetOthers(ctx context.Context, look *consumerLook, others []bucketView, reset *resetChoice) (ids []string, _ error) {
	for _, view := range others {
		isNamed := slices.Contains(reset.ids, view.ID) || (reset.ids == nil && !view.Shared)
		if !isNamed || !reset.chooses(view.Name, view.Holder) {
			continue
		}
		if _, err := a.read(ctx, look.index, &view.run.question, &resetChoice{ids: []string{view.ID}}); err != nil {
			return nil, err
		}
		ids = append(ids, view.ID)
	}
	return ids, nil
}
