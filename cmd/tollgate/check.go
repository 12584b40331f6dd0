package main

import (
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/descriptors"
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
		Args:    needs(1, -1),
		RunE: func(cmd *cobra.Command, paths []string) error {
			rules, err := loadRules(cmd, paths, settings.RuleOptions)
			if err != nil {
				return err
			}
			for _, domain := range rules.Domains {
				fmt.Fprintf(cmd.OutOrStdout(), "%s: %s, %s, %s\n", domain.Name, count(len(slices.Collect(domain.Limits())), "limit"),
					count(len(domain.Meters), "meter"), count(len(domain.Plans), "plan"))
			}
			if strict && len(rules.Warnings) > 0 {
				return fmt.Errorf("FAIL: %s, with --strict", count(len(rules.Warnings), "warning"))
			}
			fmt.Fprintf(cmd.OutOrStdout(), "OK: %s, %s\n", count(len(rules.Domains), "domain"), count(len(rules.Warnings), "warning"))
			return nil
		},
	}
	cmd.Flags().BoolVar(&strict, "strict", false, "fail on warnings too")
	settings.AddRuleFlags(cmd.Flags())
	return cmd
}

func loadRules(cmd *cobra.Command, paths []string, options config.RuleOptions) (*config.Rules, error) {
	rules, err := config.Load(paths, options)
	if err != nil {
		return nil, err
	}
	for _, warning := range rules.Warnings {
		fmt.Fprintln(cmd.ErrOrStderr(), warning, "(warning)")
	}
	return rules, nil
}

func compile(rules *config.Rules, settings config.Settings) *descriptors.Index {
	return descriptors.Compile(rules, descriptors.Options{RuleOptions: settings.RuleOptions, Translation: settings.Translation})
}

func count[N int | uint64](n N, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprintf("%d %s", n, noun)
}
