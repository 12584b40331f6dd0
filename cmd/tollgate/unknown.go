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
	// Cobra adds these two only when it runs, which is too late to change them.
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

// requireSubcommand makes each command that only groups others fail if it is run itself.
func requireSubcommand(cmd *cobra.Command) {
	if !cmd.HasSubCommands() {
		return
	}
	cmd.SuggestionsMinimumDistance = 2 // despite its name, the most edits that a guess may need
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
	// Every command starts with the empty name, and one that exists needs no guess.
	guesses := parent.SuggestionsFor(name)
	var hint string
	if len(guesses) > 0 && name != "" && !slices.Contains(guesses, name) {
		hint = "; did you mean " + strings.Join(guesses, " or ") + "?"
	}
	path := parent.CommandPath()
	return fmt.Errorf("unknown command %q for %q%s\nRun '%s --help' for usage", name, path, hint, path)
}
