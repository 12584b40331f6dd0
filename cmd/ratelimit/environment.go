package main

import (
	"cmp"
	"fmt"
	"net"
	"strconv"
	"strings"
	"time"

	"github.com/tollgate-rls/tollgate/internal/usertext"
)

// An environment reads typed variables. An empty variable counts as unset.
//
// Its methods return no errors. They note a fault and return a value of the right type, so
// that reading goes on and one start reports every bad variable, in the order of reading.
type environment struct {
	get    func(name string) string
	faults []error
}

// fault notes what is wrong with a variable, whose name may hold users' text.
func (e *environment) fault(name, format string, args ...any) {
	e.faults = append(e.faults, fmt.Errorf("%s: %s", name, fmt.Sprintf(format, args...)))
}

func (e *environment) text(name, fallback string) string {
	return cmp.Or(e.get(name), fallback)
}

// parsed returns fallback for a variable that is unset or that parse refuses. The fault
// for the latter says that it is not of the kind, such as "a number".
func parsed[T any](e *environment, name string, fallback T, kind string, parse func(string) (T, error)) T {
	text := e.get(name)
	if text == "" {
		return fallback
	}
	value, err := parse(text)
	if err != nil {
		e.fault(name, "%q is not %s", text, kind)
		return fallback
	}
	return value
}

func (e *environment) flag(name string, fallback bool) bool {
	return parsed(e, name, fallback, "true or false", strconv.ParseBool)
}

func (e *environment) number(name string, fallback float64) float64 {
	return parsed(e, name, fallback, "a number", func(text string) (float64, error) {
		return strconv.ParseFloat(text, 64)
	})
}

// duration takes 0 as unset, as envoyproxy/ratelimit mostly does.
func (e *environment) duration(name string, fallback time.Duration) time.Duration {
	duration := parsed(e, name, fallback, "a duration such as 10s", usertext.ParseDuration)
	if duration < 0 {
		e.fault(name, "must not be negative")
	}
	return cmp.Or(duration, fallback)
}

// address joins a host and a port, each from its own variable. An IPv6 host may come with
// or without its brackets.
func (e *environment) address(hostVariable, defaultHost, portVariable string, defaultPort uint64) string {
	port := parsed(e, portVariable, defaultPort, "a port", func(text string) (uint64, error) {
		return strconv.ParseUint(text, 10, 16)
	})
	host := strings.Trim(e.text(hostVariable, defaultHost), "[]")
	return net.JoinHostPort(host, strconv.FormatUint(port, 10))
}

// word reads a variable that must be one of some words, in any case, and returns the word
// as it is spelt here. The first word is the default.
func (e *environment) word(name string, words ...string) string {
	text := e.text(name, words[0])
	for _, word := range words {
		if strings.EqualFold(word, text) {
			return word
		}
	}
	e.fault(name, "%q is not one of %s", text, strings.Join(words, ", "))
	return words[0]
}

// list reads items with commas between them, and leaves out empty ones.
func (e *environment) list(name string) []string {
	return strings.FieldsFunc(e.get(name), func(r rune) bool { return r == ',' })
}

// pairs reads key:value,key:value. Its fault quotes nothing, since values may be tokens.
func (e *environment) pairs(name string) map[string]string {
	pairs := map[string]string{}
	for _, item := range e.list(name) {
		key, value, ok := strings.Cut(item, ":")
		if !ok {
			e.fault(name, "each item must be key:value")
		}
		pairs[key] = value
	}
	return pairs
}
