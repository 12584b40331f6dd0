package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/descriptors"
)

var errNoRulesFlag = errors.New("--rules is required: a rule file, or a directory of them")

// loadRules loads files and directories as one rule set, and prints its warnings.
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

// compile returns the index in which calls are matched to rules.
func compile(rules *config.Rules, settings config.Settings) *descriptors.Index {
	return descriptors.Compile(rules, descriptors.Options{
		RuleOptions: settings.RuleOptions,
		Translation: settings.Translation,
	})
}
