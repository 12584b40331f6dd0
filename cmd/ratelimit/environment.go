package main

import (
	"cmp"
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"
	"time"
)

// An environment reads typed variables and collects their faults. An empty
// variable counts as unset.
type environment struct {
	get    func(string) string
	faults []error
}

func (e *environment) fault(name, format string, args ...any) {
	e.faults = append(e.faults, fmt.Errorf(name+": "+format, args...))
}

func (e *environment) text(name, fallback string) string { return cmp.Or(e.get(name), fallback) }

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
	return parsed(e, name, fallback, "a number", func(text string) (float64, error) { return strconv.ParseFloat(text, 64) })
}

// duration takes 0 as unset, as envoyproxy/ratelimit mostly does.
func (e *environment) duration(name string, fallback time.Duration) time.Duration {
	duration := parsed(e, name, fallback, "a duration such as 10s", time.ParseDuration)
	if duration < 0 {
		e.fault(name, "must not be negative")
	}
	return cmp.Or(duration, fallback)
}

// address joins a host, which may be a bare IPv6 address, and a port.
func (e *environment) address(hostName, host, portName string, port uint64) string {
	port = parsed(e, portName, port, "a port", func(text string) (uint64, error) { return strconv.ParseUint(text, 10, 16) })
	return net.JoinHostPort(strings.Trim(e.text(hostName, host), "[]"), strconv.FormatUint(port, 10))
}

// word returns one of words, in their case; the first is the default.
func (e *environment) word(name string, words ...string) string {
	text := e.text(name, words[0])
	i := slices.IndexFunc(words, func(word string) bool { return strings.EqualFold(word, text) })
	if i < 0 {
		e.fault(name, "%q is not one of %s", text, strings.Join(words, ", "))
	}
	return words[max(i, 0)]
}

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
