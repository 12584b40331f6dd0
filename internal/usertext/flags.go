package usertext

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/spf13/pflag"
)

// A kind is what one type of flag takes.
type kind struct {
	expected string
	synonyms map[string]string
}

// kinds are by pflag's name for the type.
var kinds = map[string]kind{
	"bool": {"true or false", map[string]string{
		"yes": "true", "y": "true", "on": "true", "true": "true", "no": "false", "n": "false", "off": "false", "false": "false",
	}},
	"level":          {"debug, info, warn or error", map[string]string{"trace": "debug", "warning": "warn", "fatal": "error", "panic": "error"}},
	"duration":       {expected: "a duration with a unit, such as 250ms, 5s or 24h"},
	"int":            {expected: "a whole number, such as 10000"},
	"int64":          {expected: "a whole number, such as 10000"},
	"uint64":         {expected: "a whole number from 0 up"},
	"float64":        {expected: "a number, such as 0.25"},
	"stringToString": {expected: "a list such as key=value,key=value"},
	"stringSlice":    {expected: "a list with commas between its items and quotes only around whole items"},
}

// EaseFlags wraps every flag that has one of pflag's own types. A second time changes nothing.
func EaseFlags(flags *pflag.FlagSet) {
	flags.VisitAll(func(flag *pflag.Flag) {
		_, done := flag.Value.(eased)
		if k, known := kinds[flag.Value.Type()]; known && !done {
			flag.Value = eased{flag.Value, k}
			// Help leaves out a zero default, which for a wrapped type it knows only in these forms.
			if flag.DefValue == "0s" || flag.DefValue == "[]" {
				flag.DefValue = ""
			}
		}
	})
}

type eased struct {
	pflag.Value
	kind
}

func (e eased) Set(text string) error {
	value := strings.TrimSpace(text)
	if usual, ok := e.synonyms[strings.ToLower(value)]; ok {
		value = usual
	}
	switch err := e.Value.Set(value); {
	case errors.Is(err, strconv.ErrRange):
		return fmt.Errorf("%q is out of range", text)
	case err != nil:
		return fmt.Errorf("%q is not %s", text, e.expected)
	}
	return nil
}
