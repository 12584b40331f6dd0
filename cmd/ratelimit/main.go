// Command ratelimit is Tollgate with the environment and defaults of
// envoyproxy/ratelimit. Like that program, it ignores its arguments.
package main

import (
	"fmt"
	"os"

	"github.com/spf13/pflag"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/server"
)

func main() {
	settings, err := readSettings()
	if err == nil {
		err = server.Run(settings)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

// readSettings lets each TOLLGATE_ variable override what was translated.
func readSettings() (config.Settings, error) {
	settings, err := translate(os.Getenv)
	if err != nil {
		return settings, err
	}
	flags := pflag.NewFlagSet("ratelimit", pflag.ContinueOnError)
	settings.AddServeFlags(flags)
	config.AddSettingsFileFlag(flags)
	err = config.Resolve(flags)
	return settings, err
}
