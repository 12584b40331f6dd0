package admin

import (
	"maps"
	"net/http"
	"slices"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/rulediff"
)

type domainView struct {
	Name        string `json:"name"`
	Plans       int    `json:"plans"`
	ConsumerKey string `json:"consumer_key,omitempty"`
	DefaultPlan string `json:"default_plan,omitempty"`
	PlanFrom    string `json:"plan_from,omitempty"`
}

func (a *api) listDomains(w http.ResponseWriter, r *http.Request) error {
	index, err := a.rules()
	if err != nil {
		return err
	}
	var names []string
	for _, domain := range index.Rules.Domains {
		names = append(names, domain.Name)
	}
	return respondWithPage(w, r, names, func(name string) domainView {
		view := domainView{Name: name, Plans: len(index.Domain(name).Plans)}
		if choice := index.PlanChoice(name); choice != nil {
			view.ConsumerKey = choice.By
			view.DefaultPlan = choice.Default
			view.PlanFrom = choice.From
		}
		return view
	})
}

type planView struct {
	Name   string      `json:"name"`
	Limits []limitView `json:"limits"`
}

type limitView struct {
	Name      string        `json:"name"`
	Amount    config.Amount `json:"limit"`
	Period    string        `json:"period"`
	Meter     string        `json:"meter,omitempty"`
	Per       []string      `json:"per,omitempty"`
	Burst     config.Amount `json:"burst"`
	Algorithm string        `json:"algorithm"`
	Action    string        `json:"action"`
	Terms     []string      `json:"terms,omitempty"`
}

func (a *api) listPlans(w http.ResponseWriter, r *http.Request) error {
	domain, err := a.domain(r.PathValue("domain"))
	if err != nil {
		return err
	}
	return respondWithPage(w, r, slices.Collect(maps.Keys(domain.Plans)), func(name string) planView {
		return planView{Name: name, Limits: viewLimits(domain.Plans[name])}
	})
}

// viewLimits leaves out those that are unlimited.
func viewLimits(limits []*config.Limit) []limitView {
	views := []limitView{}
	for _, limit := range limits {
		if limit.Unlimited {
			continue
		}
		view := limitView{
			Name:      limit.Name,
			Amount:    limit.Amount,
			Period:    limit.PeriodName(),
			Per:       limit.Per,
			Burst:     limit.Burst,
			Algorithm: config.AlgorithmName(limit.Algorithm),
			Action:    rulediff.Action(limit),
			Terms:     rulediff.Clauses(limit),
		}
		if limit.Meter != nil {
			view.Meter = limit.Meter.Name
		}
		views = append(views, view)
	}
	return views
}

func (a *api) domain(name string) (*config.Domain, error) {
	index, err := a.rules()
	if err != nil {
		return nil, err
	}
	if domain := index.Domain(name); domain != nil {
		return domain, nil
	}
	return nil, refuse(http.StatusNotFound, "the rules have no domain %q", name)
}
