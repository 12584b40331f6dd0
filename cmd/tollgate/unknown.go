package main

import (
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"
)

// refuseUnknownCommands makes a missing or unknown command an error at every
// level. Cobra would print help and succeed, which a script or a container's
// supervisor takes for work done.
func refuseUnknownCommands(root *cobra.Command) {
	root.InitDefaultCompletionCmd()
	root.InitDefaultHelpCmd()
	help, _, _ := root.Find([]string{"help"})
	help.Args = func(_ *cobra.Command, args []string) error {
		topic, rest, err := root.Find(args)
		if err == nil && len(rest) > 0 {
			return unknownCommand(topic, rest[0])
		}
		return err
	}
	requireSubcommand(root)
}

func requireSubcommand(cmd *cobra.Command) {
	if !cmd.HasSubCommands() {
		return
	}
	cmd.SuggestionsMinimumDistance = 2
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if len(args) > 0 {
			return unknownCommand(cmd, args[0])
		}
		return fmt.Errorf("%s needs a command\n\n%s", cmd.CommandPath(), strings.TrimSpace(cmd.UsageString()))
	}
	for _, child := range cmd.Commands() {
		requireSubcommand(child)
	}
}

func unknownCommand(parent *cobra.Command, name string) error {
	var hint string
	if guesses := parent.SuggestionsFor(name); len(guesses) > 0 && name != "" && !slices.Contains(guesses, name) {
		hint = "; did you mean " + strings.Join(guesses, " or ") + "?"
	}
	return fmt.Errorf("unknown command %q for %q%s\nRun '%s --help' for usage", name, parent.CommandPath(), hint, parent.CommandPath())
}
