package main

import (
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/descriptors"
)

func newExplain() *cobra.Command {
	settings := config.DefaultSettings()
	var flags callFlags
	cmd := &cobra.Command{
		Use:   "explain --rules PATH DOMAIN k=v,k=v...",
		Short: "Show how a call would be priced, without a server",
		Long: `Show the rule that each descriptor matches, or why none does, and the sum that
turns it into tokens. It works offline, so it knows nothing of learned weights
and puts every consumer on the default plan.

` + descriptorHelp,
		Example: "  tollgate explain --rules examples/envoy/rules.yaml maps developer=alice,api=geocode",
		Args:    needs(2, -1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if settings.Rules == "" {
				return errors.New("--rules is required: a rule file, or a directory of them")
			}
			call, err := flags.parse(args)
			if err != nil {
				return err
			}
			rules, err := loadRules(cmd, []string{settings.Rules}, settings.RuleOptions)
			if err != nil {
				return err
			}
			var bill descriptors.Bill
			index := descriptors.Compile(rules, descriptors.Options{RuleOptions: settings.RuleOptions, Translation: settings.Translation})
			if err := bill.Match(index, call); err != nil {
				return err
			}
			bill.Price(nil)
			for _, explanation := range bill.Explain() {
				printExplanation(cmd.OutOrStdout(), &explanation)
			}
			return nil
		},
	}
	cmd.Flags().StringVar(&settings.Rules, "rules", "", "rule file or directory")
	flags.add(cmd.Flags())
	settings.AddRuleFlags(cmd.Flags())
	return cmd
}

func printExplanation(w io.Writer, e *descriptors.Explanation) {
	row := func(label, format string, args ...any) {
		fmt.Fprintf(w, "  %-10s"+format+"\n", append([]any{label}, args...)...)
	}
	fmt.Fprintln(w, e.Descriptor)
	if e.Rule != "" {
		row("rule", "%s", e.Rule)
	}
	if e.Plan != "" {
		row("plan", "%s", e.Plan)
	}
	for _, note := range e.Notes {
		row("note", "%s", note)
	}
	for _, s := range e.Limits {
		row("limit", "%s; %s, burst %v; over it: %s", describeLimit(&s), s.Algorithm, s.Burst, s.Action)
		row("  weight", "%v (%s)", s.Weight, s.WeightReason)
		if s.Refusal != "" {
			row("  refused", "by %s", s.Refusal)
		} else {
			row("  tokens", "%s x cost %v x weight %v: %s %d of %d tokens",
				count(s.Hits, "hit"), s.Cost, s.Weight, s.Operation, s.Tokens, s.Capacity)
		}
		row("  bucket", "%s", s.Bucket)
	}
}

func describeLimit(s *descriptors.Sum) string {
	text := s.Amount.String()
	if s.Meter != "" {
		text += " " + s.Meter
	}
	if text += " per " + s.Period; s.Name != s.Period {
		text = s.Name + ": " + text
	}
	if s.Holder == descriptors.Group {
		text += ", for the group"
	}
	return text
}
