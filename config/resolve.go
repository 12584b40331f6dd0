package config

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/spf13/pflag"
	"github.com/spf13/viper"

	"github.com/tollgate-rls/tollgate/internal/usertext"
)

const settingsFileFlag = "config"

// AddSettingsFileFlag adds the flag that names a settings file for Resolve.
func AddSettingsFileFlag(f *pflag.FlagSet) {
	f.String(settingsFileFlag, "", "settings `file` (YAML, JSON or TOML) whose keys are flag names")
}

// Resolve gives each flag that was not on the command line the value of its
// TOLLGATE_ variable or, failing that, of its key in the settings file. The file
// may also hold the keys of others, the flags of the other commands. A variable
// that is no flag's gets a warning on the output of flags.
func Resolve(flags *pflag.FlagSet, others ...*pflag.FlagSet) error {
	v := viper.New()
	v.SetEnvPrefix("tollgate")
	v.SetEnvKeyReplacer(strings.NewReplacer("-", "_"))
	v.AutomaticEnv()
	if err := v.BindPFlag(settingsFileFlag, flags.Lookup(settingsFileFlag)); err != nil {
		return err
	}
	var known []string
	for _, set := range append(others, flags) {
		set.VisitAll(func(flag *pflag.Flag) { known = append(known, flag.Name) })
	}
	defer func() { warnOfUnknownVariables(earlyLogger(flags), known) }()
	if err := readSettingsFile(v, known); err != nil {
		return err
	}

	usertext.EaseFlags(flags)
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
			faults = append(faults, fmt.Errorf("%s (or %s in the settings file): %w", variableName(flag.Name), flag.Name, err))
		}
	})
	return errors.Join(faults...)
}

func readSettingsFile(v *viper.Viper, known []string) error {
	path := v.GetString(settingsFileFlag)
	if path == "" {
		return nil
	}
	v.SetConfigType("yaml")
	if extension := strings.ToLower(filepath.Ext(path)); extension == ".json" || extension == ".toml" {
		v.SetConfigType(extension[1:])
	}
	text, err := usertext.ReadFile(path)
	if err != nil {
		return fmt.Errorf("settings file: %w", err)
	}
	if !utf8.Valid(text) {
		return fmt.Errorf("settings file %s is not UTF-8 text; save it as UTF-8", path)
	}
	if err := v.ReadConfig(bytes.NewReader(text)); err != nil {
		return fmt.Errorf("settings file %s: %s", path, describeSyntax(text, err))
	}

	var faults []error
	for _, key := range slices.Sorted(slices.Values(v.AllKeys())) {
		name, _, nested := strings.Cut(strings.ReplaceAll(key, "_", "-"), ".")
		if isFlag := slices.Contains(known, name); isFlag && nested {
			faults = append(faults, fmt.Errorf("settings file %s: %s takes text, as its flag does, and not keys such as %q", path, name, key))
		} else if !isFlag {
			faults = append(faults, fmt.Errorf("settings file %s: unknown key %q; %s", path, key, usertext.Hint(key, known)))
		}
	}
	return errors.Join(faults...)
}

// describeSyntax adds the line that the TOML and JSON parsers leave out, and drops Go's types.
func describeSyntax(text []byte, err error) string {
	type positioned interface {
		error
		Position() (line, column int)
	}
	if fault, ok := errors.AsType[positioned](err); ok {
		line, _ := fault.Position()
		return fmt.Sprintf("line %d: %v", line, fault)
	}
	if fault, ok := errors.AsType[*json.SyntaxError](err); ok {
		return fmt.Sprintf("line %d: %v", 1+bytes.Count(text[:min(int(fault.Offset), len(text))], []byte("\n")), fault)
	}
	if strings.Contains(err.Error(), "cannot unmarshal") {
		return "it must hold flag names with their values, such as log-level: warn"
	}
	return strings.TrimPrefix(err.Error(), "While parsing config: ")
}
