package main

import (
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

func newExplain() *cobra.Command {
	settings := config.DefaultSettings()
	var (
		flags             callFlags
		plan              string
		asJSON, internals bool
	)
	cmd := &cobra.Command{
		Use:   "explain --rules PATH DOMAIN k=v,k=v...",
		Short: "Show how a call would be priced, without a server",
		Long: `Show the rule that each descriptor matches, or why none does, and what the call
would spend of each limit. It works offline, so it knows nothing of learned weights,
and puts every consumer on --plan or else the default plan.

` + descriptorHelp,
		Example: `  tollgate explain --rules examples/envoy/rules.yaml maps developer=alice,api=geocode
  tollgate explain --rules examples/envoy/plans/rules.yaml --plan pro maps developer=alice`,
		Args: needs(2, -1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if settings.Rules == "" {
				return errNoRulesFlag
			}
			call, err := flags.parse(args)
			if err != nil {
				return err
			}
			rules, err := loadRules(cmd, []string{settings.Rules}, settings.RuleOptions)
			if err != nil {
				return err
			}
			explanations, err := explain(compile(rules, settings), call, plan)
			if err != nil {
				return err
			}
			if asJSON {
				return printExplanationsAsJSON(cmd.OutOrStdout(), explanations, internals)
			}
			for _, explanation := range explanations {
				printExplanation(cmd.OutOrStdout(), &explanation, internals)
			}
			return nil
		},
	}
	f := cmd.Flags()
	f.StringVar(&settings.Rules, "rules", "", "rule file or directory")
	f.StringVar(&plan, "plan", "", "put the call's consumers on the plan of this `name`")
	f.BoolVar(&asJSON, "json", false, "print JSON")
	f.BoolVar(&internals, "internals", false, "also show each bucket's key, and the price in its internal tokens")
	flags.add(f)
	settings.AddRuleFlags(f)
	return cmd
}

func explain(index *descriptors.Index, call *descriptors.Call, plan string) ([]descriptors.Explanation, error) {
	var bill descriptors.Bill
	if err := bill.Match(index, call); err != nil {
		return nil, err
	}
	if domain := index.Domain(call.Domain); domain != nil && plan != "" && !bill.HasPlan(plan) {
		return nil, fmt.Errorf("the domain %q has no plan %q; %s", call.Domain, plan, usertext.Hint(plan, slices.Sorted(maps.Keys(domain.Plans))))
	}
	for i := range bill.Items {
		bill.Items[i].Consumer.Plan = plan
	}
	bill.Price(nil)
	explanations := bill.Explain()
	if plan != "" && !slices.ContainsFunc(explanations, func(e descriptors.Explanation) bool { return e.Plan != "" }) {
		explanations[0].Notes = append(explanations[0].Notes, "--plan changes nothing: no descriptor of this call meets a rule with a plan")
	}
	return explanations, nil
}

func printExplanation(w io.Writer, e *descriptors.Explanation, internals bool) {
	row := func(label, format string, args ...any) {
		fmt.Fprintf(w, "  %-10s"+format+"\n", append([]any{label}, args...)...)
	}
	fmt.Fprintln(w, plain(e.Descriptor))
	if e.Rule != "" {
		row("rule", "%s", e.Rule)
	}
	if e.Plan != "" {
		row("plan", "%s", e.Plan)
	}
	for _, note := range e.Notes {
		row("note", "%s", plain(note))
	}
	for _, s := range e.Limits {
		row("limit", "%s; %s, burst %v; over it: %s", describeLimit(&s), s.Algorithm, s.Burst, s.Action)
		if s.Terms != "" {
			row("  with", "%s", s.Terms)
		}
		if s.Meter != "" {
			row("  weight", "%v (%s)", s.Weight, plain(s.WeightReason))
		}
		if s.Refusal != "" {
			row("  refused", "by %s", s.Refusal)
		} else {
			row("  "+s.Operation, "%s", describeSpending(&s))
		}
		if internals {
			row("  price", "%d of %d internal tokens", s.Tokens, s.Capacity)
			row("  bucket", "%s", s.Bucket)
		}
	}
}

// describeSpending speaks in the limit's own unit.
func describeSpending(s *descriptors.Sum) string {
	text := fmt.Sprintf("%v of %v", s.Units, s.Burst)
	if s.Meter != "" {
		text += " " + s.Meter
	}
	if s.Hits == 0 {
		return text + ", and nothing is charged"
	}
	if s.Algorithm == config.AlgorithmName(backend.Concurrent) {
		return text + " places, until the call's receipt frees it"
	}
	if text += fmt.Sprintf(" (%s x cost %v", count(s.Hits, "hit"), s.Cost); s.Meter != "" {
		text += fmt.Sprintf(" x weight %v", s.Weight)
	}
	if text += ")"; s.Operation == "charge" && s.Units > s.Burst {
		text += ", which never fits"
	}
	return text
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
		// These hide the Sum's, so that they can be left out.
		Tokens   *int64  `json:"tokens,omitempty"`
		Capacity *int64  `json:"capacity,omitempty"`
		Bucket   *string `json:"bucket,omitempty"`
	}
)

func printExplanationsAsJSON(w io.Writer, explanations []descriptors.Explanation, internals bool) error {
	var call explainedCall
	for _, e := range explanations {
		limits := []explainedLimit{}
		for _, s := range e.Limits {
			limit := explainedLimit{Sum: s, Units: s.Units}
			if internals {
				limit.Tokens, limit.Capacity, limit.Bucket = &s.Tokens, &s.Capacity, &s.Bucket
			}
			limits = append(limits, limit)
		}
		call.Descriptors = append(call.Descriptors, explainedDescriptor{e, limits})
	}
	encoder := json.NewEncoder(w)
	encoder.SetIndent("", "  ")
	return encoder.Encode(call)
}

func describeLimit(s *descriptors.Sum) string {
	text := rulediff.Rate(s.Amount, s.Meter, s.Period)
	if s.Name != s.Period {
		text = s.Name + ": " + text
	}
	if s.Holder == descriptors.Group {
		text += ", for the group"
	}
	return text
}
