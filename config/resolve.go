package config

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/pflag"
	"github.com/spf13/viper"

	"github.com/tollgate-rls/tollgate/config/internal/suggest"
)

const settingsFileFlag = "config"

// AddSettingsFileFlag adds the flag that names a settings file for Resolve.
func AddSettingsFileFlag(f *pflag.FlagSet) {
	f.String(settingsFileFlag, "", "settings `file` (YAML, JSON or TOML) whose keys are flag names")
}

// Resolve gives each flag that was not on the command line the value of its
// TOLLGATE_ variable or, failing that, of its key in the settings file. The file
// may also hold the keys of others, the flags of the other commands.
func Resolve(flags *pflag.FlagSet, others ...*pflag.FlagSet) error {
	v := viper.New()
	v.SetEnvPrefix("tollgate")
	v.SetEnvKeyReplacer(strings.NewReplacer("-", "_"))
	v.AutomaticEnv()
	if err := v.BindPFlag(settingsFileFlag, flags.Lookup(settingsFileFlag)); err != nil {
		return err
	}
	if err := readSettingsFile(v, append(others, flags)); err != nil {
		return err
	}

	var faults []error
	flags.VisitAll(func(flag *pflag.Flag) {
		// A file may write drain_delay for drain-delay.
		key := flag.Name
		if !v.IsSet(key) {
			key = strings.ReplaceAll(key, "-", "_")
		}
		if flag.Changed || !v.IsSet(key) || flag.Name == "help" || flag.Name == "version" {
			return
		}
		value := v.GetString(key)
		if value == "" {
			value = strings.Join(v.GetStringSlice(key), ",")
		}
		if err := flag.Value.Set(value); err != nil {
			variable := "TOLLGATE_" + strings.ToUpper(strings.ReplaceAll(flag.Name, "-", "_"))
			faults = append(faults, fmt.Errorf("%s (or %s in the settings file): %w", variable, flag.Name, err))
		}
	})
	return errors.Join(faults...)
}

func readSettingsFile(v *viper.Viper, sets []*pflag.FlagSet) error {
	path := v.GetString(settingsFileFlag)
	if path == "" {
		return nil
	}
	v.SetConfigFile(path)
	if extension := filepath.Ext(path); extension != ".json" && extension != ".toml" {
		v.SetConfigType("yaml")
	}
	if err := v.ReadInConfig(); err != nil {
		return fmt.Errorf("settings file %s: %w", path, err)
	}

	var known []string
	for _, set := range sets {
		set.VisitAll(func(flag *pflag.Flag) { known = append(known, flag.Name) })
	}
	var faults []error
	for _, key := range slices.Sorted(slices.Values(v.AllKeys())) {
		if !slices.Contains(known, strings.ReplaceAll(key, "_", "-")) {
			faults = append(faults, fmt.Errorf("settings file %s: unknown key %q; %s", path, key, suggest.Hint(key, known)))
		}
	}
	return errors.Join(faults...)
}
