package main

import (
	"bufio"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/tollgate-rls/tollgate/cmd/tollgate/internal/envoygen"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/internal/rulediff"
)

func newDiff() *cobra.Command {
	settings := config.DefaultSettings()
	cmd := &cobra.Command{
		Use:   "diff OLD NEW",
		Short: "Show what a change of rules would do",
		Long: `Compare two rule files or directories. It lists the limits that appear, go, tighten
or loosen, whose usage would restart, and the plans and domains that vanish. For a
domain with entries, it also says when Envoy's config must change.

It exits 0 whether or not they differ, and 1 if either does not load.`,
		Example: "  tollgate diff <(git show main:rules.yaml) rules.yaml",
		Args:    needs(2, 2),
		RunE: func(cmd *cobra.Command, paths []string) error {
			// Only the new rules' warnings are printed, since the old ones are on their way out.
			oldRules, err := config.Load(paths[:1], settings.RuleOptions)
			if err != nil {
				return err
			}
			newRules, err := loadRules(cmd, paths[1:], settings.RuleOptions)
			if err != nil {
				return err
			}
			envoyChanges := envoygen.Changes(oldRules, newRules)
			return printDiff(cmd.OutOrStdout(), compile(oldRules, settings), compile(newRules, settings), envoyChanges)
		},
	}
	settings.AddRuleFlags(cmd.Flags())
	return cmd
}

// printDiff prints a line for each change, and then how many there are of each kind.
func printDiff(out io.Writer, before, after *descriptors.Index, envoyChanges []string) error {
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
	return w.Flush()
}
