package main

import (
	"fmt"
	"io"
	"slices"

	"github.com/spf13/cobra"

	"github.com/tollgate-rls/tollgate/config"
)

func newCheck() *cobra.Command {
	settings := config.DefaultSettings()
	var strict bool
	cmd := &cobra.Command{
		Use:   "check PATH...",
		Short: "Check rule files",
		Long: `Load rule files and directories as one rule set, as serve would.

It exits 0 with a summary, or 1 with every fault as file:line:column: message.
It also warns of what loads but cannot work, such as a pattern behind a wider one,
or a cost above its limit. With --strict, a warning makes it exit 1.`,
		Example: "  tollgate check examples/envoy/rules.yaml",
		Args:    needs(1, anyNumber),
		RunE: func(cmd *cobra.Command, paths []string) error {
			rules, err := loadRules(cmd, paths, settings.RuleOptions)
			if err != nil {
				return err
			}
			return summarizeRules(cmd.OutOrStdout(), rules, strict)
		},
	}
	cmd.Flags().BoolVar(&strict, "strict", false, "fail on warnings too")
	settings.AddRuleFlags(cmd.Flags())
	return cmd
}

// summarizeRules prints a line for each domain, and then the verdict.
func summarizeRules(w io.Writer, rules *config.Rules, strict bool) error {
	for _, domain := range rules.Domains {
		limits := count(len(slices.Collect(domain.Limits())), "limit")
		meters := count(len(domain.Meters), "meter")
		plans := count(len(domain.Plans), "plan")
		fmt.Fprintf(w, "%s: %s, %s, %s\n", domain.Name, limits, meters, plans)
	}

	warnings := count(len(rules.Warnings), "warning")
	if strict && len(rules.Warnings) > 0 {
		return fmt.Errorf("FAIL: %s, with --strict", warnings)
	}
	fmt.Fprintf(w, "OK: %s, %s\n", count(len(rules.Domains), "domain"), warnings)
	return nil
}
