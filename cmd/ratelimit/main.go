// Command ratelimit is Tollgate with the environment and defaults of envoyproxy/ratelimit,
// so that it can replace that program in a deployment that is otherwise unchanged. Like
// that program, it ignores its arguments.
//
// It only translates variables into settings, and then runs the same server as tollgate
// serve. It refuses to start if a variable is malformed, or asks for something that Tollgate
// cannot do, and names all such variables at once.
package main

import (
	"fmt"
	"io"
	"os"

	"github.com/spf13/pflag"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/server"
)

func main() {
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func run() error {
	settings, err := readSettings()
	if err != nil {
		return err
	}
	return server.Run(settings)
}

// readSettings translates envoyproxy/ratelimit's variables, and then lets each TOLLGATE_
// variable override what was translated.
func readSettings() (config.Settings, error) {
	settings, err := translate(os.Getenv)
	if err != nil {
		return settings, err
	}
	ownFiles := settings.Rules
	if err := override(&settings, os.Stderr); err != nil {
		return settings, err
	}
	if settings.Rules != ownFiles {
		// TOLLGATE_RULES names exactly what is to be loaded.
		settings.RatelimitSiblings = false
	}
	if ownFiles == "" && settings.Rules != "" && settings.XDS.Addr != "" {
		settings.FileDialect, err = dialectBesideXDS(settings)
	}
	return settings, err
}

// dialectBesideXDS returns the settings for files that TOLLGATE_RULES adds to an xDS server's
// rules. envoyproxy/ratelimit never served those, so they mean what they do to tollgate serve
// and tollgate test. Its defaults would, for one, charge a budget for calls that are denied.
func dialectBesideXDS(dropIn config.Settings) (*config.Dialect, error) {
	own := config.DefaultSettings()
	own.KeyPrefix = dropIn.KeyPrefix
	own.MergeDomains = dropIn.MergeDomains
	// Any warnings have been given already.
	err := override(&own, io.Discard)
	return &config.Dialect{RuleOptions: own.RuleOptions, Translation: own.Translation}, err
}

// override applies the TOLLGATE_ variables, and any settings file that they name.
func override(settings *config.Settings, warnings io.Writer) error {
	// No arguments are parsed. The flags exist because Resolve finds Tollgate's variables
	// by the flags' names, and writes to settings through them.
	flags := pflag.NewFlagSet("ratelimit", pflag.ContinueOnError)
	flags.SetOutput(warnings)
	settings.AddServeFlags(flags)
	config.AddSettingsFileFlag(flags)
	return config.Resolve(flags)
}
