// Command tollgate runs the rate-limit service and the tools around it.
package main

import (
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/usertext"
	"github.com/tollgate-rls/tollgate/server"
)

// errOverLimit is an answer, not a fault, so it has its own exit status.
var errOverLimit = errors.New("over limit")

func main() {
	if err := run(); errors.Is(err, errOverLimit) {
		os.Exit(2)
	} else if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func run() error {
	if len(os.Args) > 1 && os.Args[1] == dropInPath {
		return execDropIn()
	}
	cmd, err := newRoot().ExecuteC()
	if err == nil && cmd.HasSubCommands() && cmd.Flags().NArg() > 0 {
		// Cobra answers --help before it looks at the arguments.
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
		Version:       describeBuild(),
		SilenceErrors: true, SilenceUsage: true,
		PersistentPreRunE: func(cmd *cobra.Command, _ []string) error {
			cmd.Flags().SetOutput(cmd.ErrOrStderr()) // Cobra points it at a buffer that nobody sees
			return config.Resolve(cmd.Flags(), allFlags(cmd.Root())...)
		},
	}
	config.AddSettingsFileFlag(root.PersistentFlags())
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		return fmt.Errorf("%w\nRun '%s --help' for usage", err, cmd.CommandPath())
	})
	cobra.EnableCommandSorting = false
	root.AddCommand(newServe(), newCheck(), newTest(), newDiff(), newExplain(), newCall(), newTail(),
		newRecords("consumer", "Put consumers on plans"), newRecords("group", "Manage groups whose members share a plan"),
		newUsage("usage", "Show what is used of a call's limits, without charging them"),
		newUsage("reset", "Forget what is used of a call's limits"),
		newHistory(), newReport(), newBan(), newPolicy(), newVersion())
	root.SetVersionTemplate("{{.Version}}\n")
	refuseUnknownCommands(root)
	for _, flags := range allFlags(root) {
		usertext.EaseFlags(flags)
	}
	return root
}

func allFlags(cmd *cobra.Command) []*pflag.FlagSet {
	sets := []*pflag.FlagSet{cmd.LocalFlags()}
	for _, child := range cmd.Commands() {
		sets = append(sets, allFlags(child)...)
	}
	return sets
}

// needs requires from least to most arguments, with no upper bound if most is negative.
func needs(least, most int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) < least || most >= 0 && len(args) > most {
			return fmt.Errorf("usage: %s\nRun '%s --help' for more", cmd.UseLine(), cmd.CommandPath())
		}
		return nil
	}
}

func newServe() *cobra.Command {
	settings := config.DefaultSettings()
	cmd := &cobra.Command{
		Use:   "serve --rules PATH",
		Short: "Run the service",
		Long: `Run the service, with buckets in memory or, given --redis-url, in Redis.

Rules are reloaded when they change, and on SIGHUP. SIGTERM drains and then
stops; SIGINT stops without draining.`,
		Example: `  tollgate serve --rules examples/envoy/rules.yaml
  tollgate serve --rules /etc/tollgate --redis-url redis://redis:6379`,
		Args: needs(0, 0),
		RunE: func(*cobra.Command, []string) error { return server.Run(settings) },
	}
	settings.AddServeFlags(cmd.Flags())
	return cmd
}
