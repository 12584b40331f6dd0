package admin

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/internal/adminapi"
	"github.com/tollgate-rls/tollgate/internal/override"
	"github.com/tollgate-rls/tollgate/internal/rulediff"
	"github.com/tollgate-rls/tollgate/server/internal/state/policyscan"
)

// These keep a preview from crowding out calls. One that meets a bound says so in a note.
const (
	maxProposalSize = 16 << 20
	previewPatience = 90 * time.Second
	// maxUncountedNamed is for each domain.
	maxUncountedNamed = 10
)

// preview says what some rules would do to today's consumers. It writes nothing.
func (a *api) preview(w http.ResponseWriter, r *http.Request) error {
	allowLongAnswer(w, maxTransferTime)
	current, err := a.rules()
	if err != nil {
		return err
	}
	proposed, err := a.readProposal(w, r)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(r.Context(), previewPatience)
	defer cancel()

	concerns := findConcerns(current, proposed)
	preview := adminapi.Preview{Domains: []adminapi.DomainPreview{}}
	for _, domain := range proposed.Rules.Domains {
		found := adminapi.DomainPreview{Name: domain.Name}
		if err := a.previewOverrides(ctx, current.Domain(domain.Name), domain, &found); err != nil {
			return err
		}
		concern := concerns[domain.Name]
		if concern.affectsPlans && proposed.PlanChoice(domain.Name) != nil {
			if err := a.newOverCensus(current, proposed, domain.Name, concern.tightened).take(ctx, &found); err != nil {
				return err
			}
		}
		found.Notes = append(found.Notes, concern.notes()...)
		if found.Checked != nil || found.Overrides != nil || found.Notes != nil {
			preview.Domains = append(preview.Domains, found)
		}
	}
	return respond(w, preview)
}

// readProposal reads rules as this replica would read its own files.
func (a *api) readProposal(w http.ResponseWriter, r *http.Request) (*descriptors.Index, error) {
	proposal, err := decode[adminapi.Proposal](w, r, maxProposalSize)
	if err != nil {
		return nil, err
	}
	if len(proposal.Files) == 0 {
		return nil, invalid("the body has no files")
	}
	var files []config.File
	for _, file := range proposal.Files {
		files = append(files, config.File(file))
	}
	rules, err := config.Parse(files, a.Dialect.RuleOptions)
	if err != nil {
		return nil, invalid("the server cannot load these rules: %v", err)
	}
	options := descriptors.Options{RuleOptions: a.Dialect.RuleOptions, Translation: a.Dialect.Translation}
	options.SyncInterval = options.SyncIntervalFor(rules)
	return descriptors.Compile(rules, options), nil
}

// previewOverrides counts those whose overrides a change of one domain affects. before may be nil.
func (a *api) previewOverrides(ctx context.Context, before, after *config.Domain, found *adminapi.DomainPreview) error {
	if before == nil {
		return nil
	}
	change := override.NewRuleChange(before, after)
	if len(change.Warnings()) == 0 {
		return nil
	}
	scan := policyscan.Scan{Store: a.Policy, Like: policy.Key{Domain: after.Name}, PageSize: maxPageSize}
	toll, err := scan.Toll(ctx, change, a.now(), a.giveWay)
	found.Overrides = &toll
	if isOutOfTime(ctx, err) {
		found.Notes = append(found.Notes, "time ran out before every record was read, so more overrides may be affected")
		return nil
	}
	return err
}

// giveWay lets calls go ahead of a long piece of work.
func (a *api) giveWay() {
	if a.Dialect.Budget != nil {
		a.Dialect.Budget.Pause()
	}
}

// isOutOfTime tells the end of a preview's own patience from a store that has timed out.
func isOutOfTime(ctx context.Context, err error) bool {
	return err != nil && errors.Is(ctx.Err(), context.DeadlineExceeded)
}

// A concern is what, of the changes to a domain, may put callers over a limit.
type concern struct {
	// affectsPlans is set if consumers' buckets are worth reading.
	affectsPlans bool
	tightened    []planLimit
	// uncounted names the first few tightened limits whose callers cannot be listed, and
	// moreUncounted counts the rest.
	uncounted     []string
	moreUncounted int
}

// findConcerns returns the concern of each domain, by its name.
func findConcerns(current, proposed *descriptors.Index) map[string]concern {
	concerns := map[string]concern{}
	proposed.Diff(current, func(change rulediff.Change) {
		choice := proposed.PlanChoice(change.Domain)
		c := concerns[change.Domain]
		c.add(change, choice)
		concerns[change.Domain] = c
	})
	return concerns
}

// add takes a change, and how its domain applies plans, which may be nil.
func (c *concern) add(change rulediff.Change, choice *config.PlanChoice) {
	if change.Kind == rulediff.Loosens || change.Kind == rulediff.Goes {
		return
	}
	// A change with no limit is to a plan, a meter or a rule's choice of plans.
	if change.Plan != "" || change.After == nil {
		c.affectsPlans = true
	}
	if change.Kind != rulediff.Tightens || change.After == nil {
		return
	}
	countsPerMore := slices.ContainsFunc(change.After.Per, func(key string) bool { return choice == nil || key != choice.By })
	switch {
	case change.Plan == "" || countsPerMore:
		c.addUncounted(change)
	case change.Rule == "":
		// With a rule, the change is from one default to another, and its Plan is no plan's name.
		c.tightened = append(c.tightened, planLimit{plan: change.Plan, limit: change.After.Name})
	}
}

func (c *concern) addUncounted(change rulediff.Change) {
	if len(c.uncounted) < maxUncountedNamed {
		c.uncounted = append(c.uncounted, change.String())
	} else {
		c.moreUncounted++
	}
}

func (c *concern) notes() (notes []string) {
	for _, change := range c.uncounted {
		notes = append(notes, "not counted, since only consumers and groups can be listed: "+change)
	}
	if c.moreUncounted > 0 {
		notes = append(notes, fmt.Sprintf("nor are %d more such limits", c.moreUncounted))
	}
	return notes
}
