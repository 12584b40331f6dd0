package main

import (
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/tollgate-rls/tollgate/cmd/tollgate/internal/ruletest"
	"github.com/tollgate-rls/tollgate/config"
)

func newTest() *cobra.Command {
	settings := config.DefaultSettings()
	cmd := &cobra.Command{
		Use:   "test --rules PATH FILE...",
		Short: "Run timelines of calls against rules, without a server",
		Long: `Play each test through the service's own decision code, on a virtual clock.

  tests:
    - name: two an hour
      steps:
        - {domain: d, descriptors: ["a=1,b=2"], times: 5, allowed: 2}
        - {wait: 30m}
        - {domain: d, descriptors: ["a=1,b=2"], times: 5, allowed: 1}

It exits 0 if all pass, or 1 with the file, line, and expected and actual result of
each that fails. docs/testing.md lists the keys.`,
		Example: "  tollgate test --rules examples/envoy/rules.yaml examples/envoy/rules_test.yaml",
		Args:    needs(1, anyNumber),
		RunE: func(cmd *cobra.Command, paths []string) error {
			if settings.Rules == "" {
				return errNoRulesFlag
			}
			rules, err := loadRules(cmd, []string{settings.Rules}, settings.RuleOptions)
			if err != nil {
				return err
			}
			tests, err := loadTests(paths, rules)
			if err != nil {
				return err
			}
			return runTests(cmd.OutOrStdout(), tests, settings, rules)
		},
	}

	// Tests can expect headers, so this one of serve's flags is taken too.
	serveFlags := pflag.NewFlagSet("", pflag.ContinueOnError)
	settings.AddServeFlags(serveFlags)
	cmd.Flags().AddFlag(serveFlags.Lookup("headers"))

	cmd.Flags().StringVar(&settings.Rules, "rules", "", "rule file or directory")
	settings.AddRuleFlags(cmd.Flags())
	return cmd
}

// loadTests reads every file even if one is bad, so that its error has the faults of them all.
func loadTests(paths []string, rules *config.Rules) ([]*ruletest.Test, error) {
	var all []*ruletest.Test
	var faults []error
	for _, path := range paths {
		data, err := os.ReadFile(path)
		if err != nil {
			faults = append(faults, err)
			continue
		}
		tests, err := ruletest.Parse(config.File{Name: path, Data: data}, rules)
		if err != nil {
			faults = append(faults, err)
			continue
		}
		all = append(all, tests...)
	}
	return all, errors.Join(faults...)
}

// runTests goes on after a test that fails, and returns an error at the end if any did.
func runTests(w io.Writer, tests []*ruletest.Test, settings config.Settings, rules *config.Rules) error {
	failed := 0
	for _, test := range tests {
		failures, err := test.Run(settings, rules)
		if err != nil {
			return fmt.Errorf("%s: %w", test.Where, err)
		}
		if failures == nil {
			fmt.Fprintln(w, "ok  ", forTerminal(test.Name))
			continue
		}
		failed++
		fmt.Fprintln(w, "FAIL", forTerminal(test.Name))
		printFailures(w, failures)
	}
	if failed > 0 {
		return fmt.Errorf("FAIL: %d of %s", failed, count(len(tests), "test"))
	}
	fmt.Fprintln(w, "OK:", count(len(tests), "test"))
	return nil
}

func printFailures(w io.Writer, failures []ruletest.Failure) {
	for _, failure := range failures {
		fmt.Fprintf(w, "  %s: %s\n", failure.Where, failure.Message)
		for _, note := range failure.Notes {
			fmt.Fprintln(w, "    note:", forTerminal(note))
		}
	}
}
