package config

import (
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"unicode"

	"github.com/tollgate-rls/tollgate/internal/usertext"
)

// This file has the types of flag that pflag lacks. Each is a pflag.Value.

// A wordFlag takes one of a few words, in any case.
type wordFlag struct {
	words []string
	// get and set hold the setting as the index of its word.
	get func() int
	set func(index int)
}

// choice returns a flag for an enumeration. The index of each word must be its value.
func choice[T ~uint8](value *T, words []string) wordFlag {
	return wordFlag{
		words: words,
		get:   func() int { return int(*value) },
		set:   func(index int) { *value = T(index) },
	}
}

// toggle returns a flag for a boolean. It takes the word for false, then the word for true.
func toggle(value *bool, words ...string) wordFlag {
	const falseIndex, trueIndex = 0, 1
	return wordFlag{
		words: words,
		get: func() int {
			if *value {
				return trueIndex
			}
			return falseIndex
		},
		set: func(index int) { *value = index == trueIndex },
	}
}

func (f wordFlag) Type() string   { return "word" }
func (f wordFlag) String() string { return f.words[f.get()] }

func (f wordFlag) Set(word string) error {
	index := slices.Index(f.words, strings.ToLower(strings.TrimSpace(word)))
	if index < 0 {
		return fmt.Errorf("unknown value %q; %s", word, usertext.Hint(word, f.words))
	}
	f.set(index)
	return nil
}

// A switchesFlag takes a list of the switches to turn on, and turns all the others off.
type switchesFlag []struct {
	name string
	on   *bool
}

func (f switchesFlag) Type() string { return "list" }

func (f switchesFlag) usage() string {
	return "any of " + strings.Join(f.names(), ", ") + "; or none"
}

func (f switchesFlag) names() (names []string) {
	for _, item := range f {
		names = append(names, item.name)
	}
	return names
}

func (f switchesFlag) String() string {
	var on []string
	for _, item := range f {
		if *item.on {
			on = append(on, item.name)
		}
	}
	return strings.Join(on, ",")
}

func (f switchesFlag) Set(list string) error {
	isSeparator := func(r rune) bool { return r == ',' || unicode.IsSpace(r) }
	words := strings.FieldsFunc(strings.ToLower(list), isSeparator)

	// "none" turns nothing on. It is there because an empty variable counts as not set.
	known := append(f.names(), "none")
	for _, word := range words {
		if !slices.Contains(known, word) {
			return fmt.Errorf("unknown value %q; %s", word, usertext.Hint(word, known))
		}
	}
	for _, item := range f {
		*item.on = slices.Contains(words, item.name)
	}
	return nil
}

// A secretFlag takes a URL that may hold a password, so help never shows its value.
type secretFlag struct{ value *string }

func (f secretFlag) Type() string   { return "URL" }
func (f secretFlag) String() string { return "" }

func (f secretFlag) Set(text string) error {
	*f.value = text
	return nil
}

// A keyFlag is a secretFlag for a secret that is no URL.
type keyFlag struct{ secretFlag }

func (f keyFlag) Type() string { return "secret" }

// A levelFlag takes a log level. usertext.EaseFlags knows its Type, and adds synonyms.
type levelFlag struct{ *slog.Level }

func (f levelFlag) Type() string          { return "level" }
func (f levelFlag) Set(text string) error { return f.UnmarshalText([]byte(text)) }
