package main

import (
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/spf13/cobra"

	"github.com/tollgate-rls/tollgate/cmd/tollgate/internal/envoycheck"
	"github.com/tollgate-rls/tollgate/config"
)

func newCheck() *cobra.Command {
	settings := config.DefaultSettings()
	var strict bool
	var envoy envoyFlags
	cmd := &cobra.Command{
		Use:   "check PATH...",
		Short: "Check rule files",
		Long: `Load rule files and directories as one rule set, as serve would.

It exits 0 with a summary, or 1 with every fault as file:line:column: message.
It also warns of what loads but cannot work, such as a pattern behind a wider one,
or a cost above its limit. With --strict, a warning makes it exit 1.

With --envoy, it also holds Envoy's config to the rules: a bootstrap config, a
config_dump, an EnvoyFilter or an EnvoyPatchPolicy, in YAML or JSON. It warns of a
wrong domain, a descriptor or a rule that never matches, a receipt that never comes
back, an amount that Envoy does not send, and a timeout shorter than a delay.`,
		Example: `  tollgate check examples/envoy/rules.yaml
  tollgate check examples/envoy/rules.yaml --envoy examples/envoy/envoy.yaml --envoy-version 1.36`,
		Args: needs(1, anyNumber),
		RunE: func(cmd *cobra.Command, paths []string) error {
			rules, err := loadRules(cmd, paths, settings.RuleOptions)
			if err != nil {
				return err
			}
			misfits, err := envoy.check(cmd, rules, paths, settings.RuleOptions)
			if err != nil {
				return err
			}
			return summarizeRules(cmd.OutOrStdout(), rules, len(rules.Warnings)+misfits, strict)
		},
	}
	cmd.Flags().BoolVar(&strict, "strict", false, "fail on warnings too")
	cmd.Flags().StringArrayVar(&envoy.paths, "envoy", nil,
		"a `file` of Envoy's config to hold to the rules, or - for standard input; may be repeated")
	cmd.Flags().Var(&envoy.version, "envoy-version", "the Envoy that runs it, such as 1.36 (default: what a config_dump says)")
	settings.AddRuleFlags(cmd.Flags())
	return cmd
}

// envoyFlags name the Envoy config that check holds to the rules.
type envoyFlags struct {
	paths   []string
	version envoycheck.Version
}

// check prints what does not fit, and returns the number of warnings.
func (f *envoyFlags) check(cmd *cobra.Command, rules *config.Rules, rulePaths []string, options config.RuleOptions) (int, error) {
	if len(f.paths) == 0 {
		if f.version != 0 {
			return 0, errors.New("--envoy-version needs --envoy, with the config to check")
		}
		return 0, nil
	}
	var files []config.File
	for _, path := range f.paths {
		data, err := readFileOrStdin(cmd, path)
		if err != nil {
			return 0, fmt.Errorf("--envoy: %w", err)
		}
		if path == "-" {
			path = "standard input"
		}
		files = append(files, config.File{Name: path, Data: data})
	}

	report, err := envoycheck.Check(rules, files, envoycheck.Options{
		RulePaths:   rulePaths,
		RuleOptions: options,
		Version:     f.version,
	})
	if err != nil {
		return 0, err
	}
	for _, warning := range report.Warnings {
		fmt.Fprintln(cmd.ErrOrStderr(), warning, "(warning)")
	}
	for _, note := range report.Notes {
		fmt.Fprintln(cmd.ErrOrStderr(), note, "(note)")
	}
	return len(report.Warnings), nil
}

// summarizeRules prints a line for each domain, and then the verdict.
func summarizeRules(w io.Writer, rules *config.Rules, warningCount int, strict bool) error {
	for _, domain := range rules.Domains {
		limits := count(len(slices.Collect(domain.Limits())), "limit")
		meters := count(len(domain.Meters), "meter")
		plans := count(len(domain.Plans), "plan")
		fmt.Fprintf(w, "%s: %s, %s, %s\n", domain.Name, limits, meters, plans)
	}

	warnings := count(warningCount, "warning")
	if strict && warningCount > 0 {
		return fmt.Errorf("FAIL: %s, with --strict", warnings)
	}
	fmt.Fprintf(w, "OK: %s, %s\n", count(len(rules.Domains), "domain"), warnings)
	return nil
}
