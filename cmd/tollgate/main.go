// Command tollgate runs the rate-limit service and the tools around it.
//
// Its commands are of four kinds. serve is the service. check, test, diff, explain and envoy
// load rule files with the service's own code, and need no server. call asks a running server over
// gRPC, as Envoy would. The rest, but for version, are clients of a server's admin API.
//
// Scripts read what it prints, so results go to standard output, and warnings and progress
// to standard error. It exits 0 on success, 1 on any failure, and 2 if call is over a limit
// or diff --exit-code finds a change.
package main

import (
	"errors"
	"fmt"
	"math"
	"os"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/usertext"
)

// These are answers, not faults, so they have their own exit status.
var (
	errOverLimit   = errors.New("over limit")
	errRulesDiffer = errors.New("the rules differ")
)

// The exit statuses other than 0.
const (
	exitFailure = 1
	exitAnswer  = 2
)

func main() {
	err := run()
	if errors.Is(err, errOverLimit) || errors.Is(err, errRulesDiffer) {
		os.Exit(exitAnswer)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(exitFailure)
	}
}

func run() error {
	if len(os.Args) > 1 && os.Args[1] == dropInPath {
		return execDropIn()
	}
	cmd, err := newRoot().ExecuteC()
	if err == nil && cmd.HasSubCommands() && cmd.Flags().NArg() > 0 {
		// Cobra answers --help before it looks at the arguments, so an unknown command
		// followed by --help would otherwise succeed.
		return unknownCommand(cmd, cmd.Flags().Arg(0))
	}
	return err
}

func newRoot() *cobra.Command {
	root := &cobra.Command{
		Use:   "tollgate",
		Short: "A rate-limit service for Envoy",
		Long: `Tollgate is a rate-limit service for Envoy.

Every flag is also a variable (--redis-url is TOLLGATE_REDIS_URL) and a key of
the --config file. A flag wins over a variable, and a variable over the file.`,
		Version: describeBuild(),
		// main prints the error, once and without the whole usage after it.
		SilenceErrors: true,
		SilenceUsage:  true,
		PersistentPreRunE: func(cmd *cobra.Command, _ []string) error {
			// Warnings go to the flags' output, which Cobra points at a buffer that nobody sees.
			cmd.Flags().SetOutput(cmd.ErrOrStderr())
			// With every command's flags, a variable that is meant for another command can be
			// told from one that is misspelt.
			return config.Resolve(cmd.Flags(), allFlags(cmd.Root())...)
		},
	}
	config.AddSettingsFileFlag(root.PersistentFlags())
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		return fmt.Errorf("%w\nRun '%s --help' for usage", err, cmd.CommandPath())
	})
	root.SetVersionTemplate("{{.Version}}\n")

	// Help lists the commands in this order.
	cobra.EnableCommandSorting = false
	root.AddCommand(
		newServe(),
		newCheck(),
		newTest(),
		newDiff(),
		newExplain(),
		newEnvoy(),
		newCall(),
		newTail(),
		newRecords(consumerKind, "Put consumers on plans"),
		newRecords(groupKind, "Manage groups whose members share a plan"),
		newUsage(),
		newReset(),
		newHistory(),
		newReport(),
		newBan(),
		newPolicy(),
		newBackup(),
		newRestore(),
		newVersion(),
	)

	// These two walk the tree of commands, so it must be complete.
	refuseUnknownCommands(root)
	for _, flags := range allFlags(root) {
		usertext.EaseFlags(flags)
	}
	return root
}

// allFlags returns the flags of a command and of all those under it.
func allFlags(cmd *cobra.Command) []*pflag.FlagSet {
	sets := []*pflag.FlagSet{cmd.LocalFlags()}
	for _, child := range cmd.Commands() {
		sets = append(sets, allFlags(child)...)
	}
	return sets
}

// anyNumber, as the most arguments that a command takes, sets no upper bound.
const anyNumber = math.MaxInt

// needs requires from least to most arguments, and shows the command's form if they are not given.
func needs(least, most int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) < least || len(args) > most {
			return fmt.Errorf("usage: %s\nRun '%s --help' for more", cmd.UseLine(), cmd.CommandPath())
		}
		return nil
	}
}
