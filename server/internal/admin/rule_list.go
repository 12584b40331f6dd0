package admin

import (
	"iter"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/adminapi"
	"github.com/tollgate-rls/tollgate/server/internal/observe/unmatched"
)

type ruleView struct {
	Name        string        `json:"name"`
	Cost        config.Amount `json:"cost"`
	Limits      []limitView   `json:"limits"`
	Unlimited   bool          `json:"unlimited,omitempty"`
	ConsumerKey string        `json:"consumer_key,omitempty"`
	DefaultPlan string        `json:"default_plan,omitempty"`
	Shadow      bool          `json:"shadow_mode,omitempty"`
	Quota       bool          `json:"quota_mode,omitempty"`
}

// listRules keeps the order of the files, which decides between patterns. So a page
// starts after a position, not a name.
func (a *api) listRules(w http.ResponseWriter, r *http.Request) error {
	size, err := pageSize(r)
	if err != nil {
		return err
	}
	after, err := numberOr(r.URL.Query().Get("after"), 0)
	if err != nil || after < 0 {
		return invalid("after must be the next of the page before")
	}
	domain, err := a.domain(r.PathValue("domain"))
	if err != nil {
		return err
	}
	search := r.URL.Query().Get("search")
	page := adminapi.Page[ruleView]{Items: []ruleView{}}
	position := 0 // among all the rules, whether or not the search finds them
	for name, node := range rulesOf(domain.Nodes, "") {
		position++
		if position <= after || !strings.Contains(name, search) {
			continue
		}
		if len(page.Items) == size {
			// This rule does not fit, so the next page starts with it.
			page.Next = strconv.Itoa(position - 1)
			break
		}
		page.Items = append(page.Items, viewRule(name, node))
	}
	return respond(w, page)
}

// rulesOf yields each node and its name, except those that only lead to others.
func rulesOf(nodes []*config.Node, above string) iter.Seq2[string, *config.Node] {
	return func(yield func(string, *config.Node) bool) {
		for _, node := range nodes {
			name := above + node.Selector()
			if unmatched.IsRule(node) {
				if !yield(name, node) {
					return
				}
			}
			if len(node.Children) == 0 {
				continue
			}
			for name, child := range rulesOf(node.Children, name+",") {
				if !yield(name, child) {
					return
				}
			}
		}
	}
}

func viewRule(name string, node *config.Node) ruleView {
	view := ruleView{
		Name:      name,
		Cost:      node.Cost,
		Limits:    viewLimits(node.Limits),
		Shadow:    node.Shadow,
		Quota:     node.Quota,
		Unlimited: slices.ContainsFunc(node.Limits, func(l *config.Limit) bool { return l.Unlimited }),
	}
	if node.Plan != nil {
		view.ConsumerKey = node.Plan.By
		view.DefaultPlan = node.Plan.Default
	}
	return view
}

type meterView struct {
	Name    string       `json:"name"`
	Default string       `json:"default"`
	Weights []weightView `json:"weights"`
	LearnBy []string     `json:"learn_by,omitempty"`
}

type weightView struct {
	Match  []string `json:"match"`
	Weight string   `json:"weight"` // an amount, a formula or "skip"
}

func (a *api) listMeters(w http.ResponseWriter, r *http.Request) error {
	domain, err := a.domain(r.PathValue("domain"))
	if err != nil {
		return err
	}
	return respondWithPage(w, r, slices.Collect(maps.Keys(domain.Meters)), func(name string) meterView {
		return viewMeter(name, domain.Meters[name])
	})
}

func viewMeter(name string, meter *config.Meter) meterView {
	view := meterView{
		Name:    name,
		Default: weightText(config.Weight{Amount: meter.Default, Skip: meter.Skip}),
		Weights: []weightView{},
		LearnBy: meter.LearnBy,
	}
	for _, weight := range meter.Weights {
		match := []string{}
		for _, condition := range weight.Match {
			match = append(match, condition.Key+"="+condition.Pattern)
		}
		view.Weights = append(view.Weights, weightView{Match: match, Weight: weightText(weight)})
	}
	return view
}

func weightText(weight config.Weight) string {
	switch {
	case weight.Skip:
		return "skip"
	case weight.Formula != nil:
		return weight.Formula.Source
	}
	return weight.Amount.String()
}
