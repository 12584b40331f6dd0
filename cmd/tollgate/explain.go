package main

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"slices"

	"github.com/spf13/cobra"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/internal/rulediff"
	"github.com/tollgate-rls/tollgate/internal/usertext"
)

// An explainCommand holds the flags of explain.
type explainCommand struct {
	settings  config.Settings
	call      callFlags
	plan      string
	asJSON    bool
	internals bool
}

func newExplain() *cobra.Command {
	e := &explainCommand{settings: config.DefaultSettings()}
	cmd := &cobra.Command{
		Use:   "explain --rules PATH DOMAIN k=v,k=v...",
		Short: "Show how a call would be priced, without a server",
		Long: `Show the rule that each descriptor matches, or why none does, and what the call
would spend of each limit. It works offline, so it knows nothing of learned weights,
and puts every consumer on --plan, or else the plan that the call names or the default.

` + descriptorHelp,
		Example: `  tollgate explain --rules examples/envoy/rules.yaml maps developer=alice,api=geocode
  tollgate explain --rules examples/envoy/plans/rules.yaml --plan pro maps developer=alice`,
		Args: needs(2, anyNumber),
		RunE: e.run,
	}
	f := cmd.Flags()
	f.StringVar(&e.settings.Rules, "rules", "", "rule file or directory")
	f.StringVar(&e.plan, "plan", "", "put the call's consumers on the plan of this `name`")
	f.BoolVar(&e.asJSON, "json", false, "print JSON")
	f.BoolVar(&e.internals, "internals", false, "also show each bucket's key, and the price in its internal tokens")
	e.call.add(f)
	e.settings.AddRuleFlags(f)
	return cmd
}

func (e *explainCommand) run(cmd *cobra.Command, args []string) error {
	if e.settings.Rules == "" {
		return errNoRulesFlag
	}
	call, err := e.call.parse(args)
	if err != nil {
		return err
	}
	rules, err := loadRules(cmd, []string{e.settings.Rules}, e.settings.RuleOptions)
	if err != nil {
		return err
	}
	explanations, err := explain(compile(rules, e.settings), call, e.plan)
	if err != nil {
		return err
	}

	if e.asJSON {
		return printExplanationsAsJSON(cmd.OutOrStdout(), explanations, e.internals)
	}
	for _, explanation := range explanations {
		printExplanation(cmd.OutOrStdout(), &explanation, e.internals)
	}
	return nil
}

// explain matches and prices a call as a server would, and stops short of asking a store.
// With no plan, each consumer is taken to have no record.
func explain(index *descriptors.Index, call *descriptors.Call, plan string) ([]descriptors.Explanation, error) {
	var bill descriptors.Bill
	if err := bill.Match(index, call); err != nil {
		return nil, err
	}
	// An unknown domain is no error here, since the explanation itself says so.
	domain := index.Domain(call.Domain)
	if domain != nil && plan != "" && !bill.HasPlan(plan) {
		plans := slices.Sorted(maps.Keys(domain.Plans))
		return nil, fmt.Errorf("the domain %q has no plan %q; %s", call.Domain, plan, usertext.Hint(plan, plans))
	}

	// A server would look up each consumer's record at this point.
	for i := range bill.Items {
		bill.Items[i].Consumer.Plan = plan
	}
	bill.Price(nil)
	explanations := bill.Explain()

	hasPlan := func(e descriptors.Explanation) bool { return e.Plan != "" }
	if plan != "" && !slices.ContainsFunc(explanations, hasPlan) {
		first := &explanations[0]
		first.Notes = append(first.Notes, "--plan changes nothing: no descriptor of this call meets a rule with a plan")
	}
	return explanations, nil
}

func printExplanation(w io.Writer, e *descriptors.Explanation, internals bool) {
	fmt.Fprintln(w, forTerminal(e.Descriptor))
	if e.Rule != "" {
		printLabelled(w, "rule", e.Rule)
	}
	if e.Plan != "" {
		printLabelled(w, "plan", e.Plan)
	}
	for _, note := range e.Notes {
		printLabelled(w, "note", forTerminal(note))
	}
	for _, sum := range e.Limits {
		printLimit(w, &sum, internals)
	}
}

// printLimit prints a limit, and indents under it what the call would do to it.
func printLimit(w io.Writer, s *descriptors.Sum, internals bool) {
	printLabelled(w, "limit", fmt.Sprintf("%s; %s, burst %v; over it: %s", describeLimit(s), s.Algorithm, s.Burst, s.Action))
	if s.Terms != "" {
		printLabelled(w, "  with", s.Terms)
	}
	if s.Meter != "" {
		printLabelled(w, "  weight", fmt.Sprintf("%v (%s)", weightOf(s), forTerminal(s.WeightReason)))
	}
	if s.Refusal != "" {
		printLabelled(w, "  refused", fmt.Sprintf("by %s", s.Refusal))
	} else {
		printLabelled(w, "  "+s.Operation, describeSpending(s))
	}
	if internals {
		printLabelled(w, "  price", fmt.Sprintf("%d of %d internal tokens", s.Tokens, s.Capacity))
		printLabelled(w, "  bucket", s.Bucket)
	}
}

func printLabelled(w io.Writer, label, text string) {
	fmt.Fprintf(w, "  %-10s%s\n", label, text)
}

// describeSpending says what a call would spend of a limit, in the limit's own unit and not
// in internal tokens: "20 of 100 tokens (2 hits x cost 1 x weight 10)".
func describeSpending(s *descriptors.Sum) string {
	text := fmt.Sprintf("%v of %v", s.Units, s.Burst)
	if s.Meter != "" {
		text += " " + s.Meter
	}
	if s.Hits == 0 {
		return text + ", and nothing is charged"
	}
	if countsPlaces(s) {
		return text + " places, until the call's receipt frees it"
	}

	product := fmt.Sprintf("%s x cost %v", count(s.Hits, "hit"), s.Cost)
	if s.Meter != "" {
		product += fmt.Sprintf(" x weight %v", weightOf(s))
	}
	text += " (" + product + ")"

	// Even a full bucket holds no more than its burst.
	if s.Operation == "charge" && s.Units > s.Burst {
		text += ", which never fits"
	}
	return text
}

func weightOf(s *descriptors.Sum) string { return cmp.Or(s.ExactWeight, s.Weight.String()) }

// countsPlaces reports whether a limit is on requests in flight, and not on a rate.
func countsPlaces(s *descriptors.Sum) bool {
	return s.Algorithm == config.AlgorithmName(backend.Concurrent)
}

// The JSON has the fields of the admin API's /v1/explain, less the buckets' levels.
type (
	explainedCall struct {
		Descriptors []explainedDescriptor `json:"descriptors"`
	}
	explainedDescriptor struct {
		descriptors.Explanation
		Buckets []explainedLimit `json:"buckets"`
	}
	explainedLimit struct {
		descriptors.Sum
		Units config.Amount `json:"units"`
		// These hide the Sum's fields of the same names, so that they can be left out.
		Tokens   *int64  `json:"tokens,omitempty"`
		Capacity *int64  `json:"capacity,omitempty"`
		Bucket   *string `json:"bucket,omitempty"`
	}
)

func printExplanationsAsJSON(w io.Writer, explanations []descriptors.Explanation, internals bool) error {
	var call explainedCall
	for _, e := range explanations {
		limits := []explainedLimit{} // not nil, so that none is [] and not null
		for _, s := range e.Limits {
			limit := explainedLimit{Sum: s, Units: s.Units}
			if internals {
				limit.Tokens = &s.Tokens
				limit.Capacity = &s.Capacity
				limit.Bucket = &s.Bucket
			}
			limits = append(limits, limit)
		}
		call.Descriptors = append(call.Descriptors, explainedDescriptor{Explanation: e, Buckets: limits})
	}
	encoder := json.NewEncoder(w)
	encoder.SetIndent("", "  ")
	return encoder.Encode(call)
}

// describeLimit gives a limit's name and rate: "daily: 5 per day".
func describeLimit(s *descriptors.Sum) string {
	text := rulediff.Rate(s.Amount, s.Meter, s.Period)
	// A limit that was given no name is called after its period, which the rate has already.
	if s.Name != s.Period {
		text = s.Name + ": " + text
	}
	if s.Holder == descriptors.Group {
		text += ", for the group"
	}
	return text
}
