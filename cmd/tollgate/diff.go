package main

import (
	"bufio"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/tollgate-rls/tollgate/cmd/tollgate/internal/envoygen"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/internal/override"
	"github.com/tollgate-rls/tollgate/internal/rulediff"
)

// A diffCommand holds the flags of diff.
type diffCommand struct {
	client
	settings config.Settings
	exitCode bool
}

func newDiff() *cobra.Command {
	d := &diffCommand{settings: config.DefaultSettings()}
	cmd := &cobra.Command{
		Use:   "diff OLD NEW",
		Short: "Show what a change of rules would do",
		Long: `Compare two rule files or directories. It lists the limits that appear, go, tighten
or loosen, whose usage would restart, and the plans and domains that vanish. It warns
of overrides that would stop applying, or count something else. For a domain with
entries, it also says when Envoy's config must change.

With --admin-addr, that server tries NEW on its consumers' buckets, and changes nothing.
It says how many are already over a limit of their plan, and how many have such
overrides. An address in a variable or the settings file is not used.

It exits 1 if either does not load, and otherwise 0. With --exit-code, it exits 2 if
they differ.`,
		Example: `  tollgate diff <(git show main:rules.yaml) rules.yaml
  tollgate diff old.yaml new.yaml --admin-addr 127.0.0.1:6070 --exit-code`,
		Args: needs(2, 2),
		RunE: d.run,
	}
	f := cmd.Flags()
	f.BoolVar(&d.exitCode, "exit-code", false, "exit 2 if the rules differ")
	d.addFlags(f)
	// No server is asked unless one is named, so help must not show a default.
	f.Lookup("admin-addr").DefValue = ""
	f.Lookup("admin-token-file").Usage = "`file` with the admin token"
	d.settings.AddRuleFlags(f)
	return cmd
}

func (d *diffCommand) run(cmd *cobra.Command, paths []string) error {
	options := d.settings.RuleOptions
	oldRules, err := config.Load(paths[:1], options)
	if err != nil {
		return err
	}
	// The files are kept for the server, since a pipe can be read only once.
	files, err := config.ReadFiles(paths[1:], options)
	if err != nil {
		return err
	}
	newRules, err := config.Parse(files, options)
	if err != nil {
		return err
	}
	// Only the new rules' warnings are printed, since the old ones are on their way out.
	for _, warning := range newRules.Warnings {
		fmt.Fprintln(cmd.ErrOrStderr(), warning, "(warning)")
	}

	before := compile(oldRules, d.settings)
	after := compile(newRules, d.settings)
	differ, err := printDiff(cmd.OutOrStdout(), before, after, envoygen.Changes(oldRules, newRules))
	if err != nil {
		return err
	}
	warnOfOverrides(cmd.ErrOrStderr(), before, after)

	// This goes by the command line, since a variable may be there only for serve's sake.
	if cmd.Flags().Changed("admin-addr") {
		if err := d.preview(cmd.OutOrStdout(), files); err != nil {
			return err
		}
	}
	if d.exitCode && differ {
		return errRulesDiffer
	}
	return nil
}

// printDiff prints a line for each change, and then how many there are of each kind.
func printDiff(out io.Writer, before, after *descriptors.Index, envoyChanges []string) (differ bool, _ error) {
	w := bufio.NewWriter(out)
	var tally rulediff.Tally
	after.Diff(before, func(change rulediff.Change) {
		tally.Add(change)
		fmt.Fprintf(w, "%-9s %s\n", change.Kind, forTerminal(change.String()))
	})
	for _, change := range envoyChanges {
		fmt.Fprintf(w, "%-9s %s\n", "envoy", forTerminal(change))
	}
	fmt.Fprintln(w, "In all:", &tally)
	if len(envoyChanges) > 0 {
		fmt.Fprintln(w, "Envoy's config must change too: run tollgate envoy again.")
	}
	return tally != rulediff.Tally{} || len(envoyChanges) > 0, w.Flush()
}

// warnOfOverrides names the limits whose overrides would no longer do what they did.
func warnOfOverrides(w io.Writer, before, after *descriptors.Index) {
	for _, domain := range after.Rules.Domains {
		earlier := before.Domain(domain.Name)
		if earlier == nil {
			continue
		}
		for _, warning := range override.NewRuleChange(earlier, domain).Warnings() {
			fmt.Fprintln(w, forTerminal(warning), "(warning)")
		}
	}
}
