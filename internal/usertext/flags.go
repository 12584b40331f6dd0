package usertext

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/spf13/pflag"
)

// A flagSyntax is what one type of flag takes.
type flagSyntax struct {
	// expected finishes the sentence "... is not", when a value is refused.
	expected string
	// synonyms gives the word that the flag knows for others, which are in lower case.
	synonyms map[string]string
}

// flagSyntaxes holds the syntax of each type, under the name that its Type method returns.
var flagSyntaxes = map[string]flagSyntax{
	"bool": {
		expected: "true or false",
		synonyms: map[string]string{
			"yes": "true", "y": "true", "on": "true", "true": "true",
			"no": "false", "n": "false", "off": "false", "false": "false",
		},
	},
	"level": {
		expected: "debug, info, warn or error",
		synonyms: map[string]string{"trace": "debug", "warning": "warn", "fatal": "error", "panic": "error"},
	},
	"duration":       {expected: "a duration with a unit, such as 250ms, 5s, 12h or 7d"},
	"int":            {expected: "a whole number, such as 10000"},
	"int64":          {expected: "a whole number, such as 10000"},
	"uint64":         {expected: "a whole number from 0 up"},
	"float64":        {expected: "a number, such as 0.25"},
	"stringToString": {expected: "a list such as key=value,key=value"},
	"stringSlice":    {expected: "a list with commas between its items and quotes only around whole items"},
}

// EaseFlags makes flags of the types above forgiving. They ignore space around a value,
// take days in durations and synonyms such as yes for true, and refuse a value by saying what
// they expect and not with Go's own error. Calling it a second time changes nothing.
func EaseFlags(flags *pflag.FlagSet) {
	flags.VisitAll(func(flag *pflag.Flag) {
		_, isEased := flag.Value.(easedValue)
		syntax, known := flagSyntaxes[flag.Value.Type()]
		if isEased || !known {
			return
		}
		flag.Value = easedValue{Value: flag.Value, flagSyntax: syntax}
		// Help leaves out a default that is zero. Once a value is wrapped, pflag does
		// not recognise these two as zero, though it does the empty string.
		if flag.DefValue == "0s" || flag.DefValue == "[]" {
			flag.DefValue = ""
		}
	})
}

// An easedValue is the value of a flag that EaseFlags has wrapped.
type easedValue struct {
	pflag.Value
	flagSyntax
}

func (e easedValue) Set(text string) error {
	value := strings.TrimSpace(text)
	if usual, ok := e.synonyms[strings.ToLower(value)]; ok {
		value = usual
	}
	if e.Type() == "duration" {
		// The flag knows no days, so it is given the same length in hours.
		if duration, err := ParseDuration(value); err == nil {
			value = duration.String()
		}
	}
	err := e.Value.Set(value)
	if errors.Is(err, strconv.ErrRange) {
		return fmt.Errorf("%q is out of range", text)
	}
	if err != nil {
		return fmt.Errorf("%q is not %s", text, e.expected)
	}
	return nil
}
