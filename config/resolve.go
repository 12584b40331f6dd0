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
	var known []string // the names of every command's flags
	for _, set := range append(others, flags) {
		set.VisitAll(func(flag *pflag.Flag) { known = append(known, flag.Name) })
	}
	// The warnings come last, since --log-format may itself be set by a variable or the file.
	defer func() { warnOfUnknownVariables(earlyLogger(flags), known) }()
	if err := readSettingsFile(v, known); err != nil {
		return err
	}

	usertext.EaseFlags(flags)
	var faults []error
	flags.VisitAll(func(flag *pflag.Flag) {
		if err := resolveFlag(v, flag); err != nil {
			faults = append(faults, err)
		}
	})
	return errors.Join(faults...)
}

// resolveFlag sets one flag from its variable or the settings file, if either has it.
func resolveFlag(v *viper.Viper, flag *pflag.Flag) error {
	// --help and --version are commands and not settings.
	if flag.Changed || flag.Name == "help" || flag.Name == "version" {
		return nil
	}
	key := flag.Name
	if !v.IsSet(key) {
		// A file may write drain_delay for drain-delay.
		key = strings.ReplaceAll(key, "-", "_")
	}
	if !v.IsSet(key) {
		return nil
	}
	value := v.GetString(key)
	if value == "" {
		// A list in the file reads as no string. Flags take theirs with commas.
		value = strings.Join(v.GetStringSlice(key), ",")
	}
	// The flag parses the text, so a value means the same wherever it is given.
	if err := flag.Value.Set(value); err != nil {
		return fmt.Errorf("%s (or %s in the settings file): %w", variableName(flag.Name), flag.Name, err)
	}
	return nil
}

// readSettingsFile loads the settings file into v, if one is named, and checks its keys.
func readSettingsFile(v *viper.Viper, known []string) error {
	path := v.GetString(settingsFileFlag)
	if path == "" {
		return nil
	}
	v.SetConfigType(settingsFormat(path))
	// Viper is not left to open the file, since it would not decode UTF-16.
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
	return checkSettingsKeys(path, v.AllKeys(), known)
}

// settingsFormat takes a file for YAML unless its extension says otherwise.
func settingsFormat(path string) string {
	switch strings.ToLower(filepath.Ext(path)) {
	case ".json":
		return "json"
	case ".toml":
		return "toml"
	}
	return "yaml"
}

// checkSettingsKeys reports each key that would otherwise be ignored without a word.
func checkSettingsKeys(path string, keys, known []string) error {
	var faults []error
	for _, key := range slices.Sorted(slices.Values(keys)) {
		// Viper gives the keys inside a map as outer.inner.
		name, _, isNested := strings.Cut(strings.ReplaceAll(key, "_", "-"), ".")
		if !slices.Contains(known, name) {
			faults = append(faults, fmt.Errorf("settings file %s: unknown key %q; %s", path, key, usertext.Hint(key, known)))
		} else if isNested {
			faults = append(faults,
				fmt.Errorf("settings file %s: %s takes text, as its flag does, and not keys such as %q", path, name, key))
		}
	}
	return errors.Join(faults...)
}

// describeSyntax adds the line that the TOML and JSON parsers leave out, and drops Go's types.
func describeSyntax(text []byte, err error) string {
	// The TOML parser's error is known by its method, so that its package need not be imported.
	type positioned interface {
		error
		Position() (line, column int)
	}
	if fault, ok := errors.AsType[positioned](err); ok {
		line, _ := fault.Position()
		return fmt.Sprintf("line %d: %v", line, fault)
	}
	if fault, ok := errors.AsType[*json.SyntaxError](err); ok {
		before := text[:min(int(fault.Offset), len(text))]
		line := 1 + bytes.Count(before, []byte("\n"))
		return fmt.Sprintf("line %d: %v", line, fault)
	}
	// The file is sound, but holds something other than a map.
	if strings.Contains(err.Error(), "cannot unmarshal") {
		return "it must hold flag names with their values, such as log-level: warn"
	}
	return strings.TrimPrefix(err.Error(), "While parsing config: ")
}
