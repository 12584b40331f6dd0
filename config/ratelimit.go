package config

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"time"
)

// This file is the settings, and the way to find files, that exist only for envoyproxy/ratelimit's sake.

// RatelimitStats says where envoyproxy/ratelimit's statistics go.
type RatelimitStats struct {
	// NearLimitRatio is the share of a limit past which hits count as near it.
	NearLimitRatio float32
	// EscapeDots replaces the dots in descriptor keys and values, which would split a name.
	EscapeDots bool
	Tags       map[string]string

	// StatsD is sent if there is an address.
	StatsDNetwork, StatsDAddr string
	FlushInterval             time.Duration
	DogStatsD                 bool
	Rewrites                  []StatRewrite

	// Prometheus is served if there is an address.
	PrometheusAddr, PrometheusPath string
	// MapperFile, if set, has the mappings from StatsD's names to Prometheus's.
	MapperFile string
	// Milliseconds makes the built-in mappings give response times in milliseconds.
	Milliseconds bool
}

// A StatRewrite gives the DogStatsD statistics that match it another name and
// tags, in which $1 and so on stand for the pattern's groups.
type StatRewrite struct {
	Pattern *regexp.Regexp
	Name    string
	Tags    map[string]string
}

// LimitHeaders names the headers that describe the tightest limit of a call.
type LimitHeaders struct {
	// On sends them.
	On bool
	// Limit, Remaining and Reset are the names of the three headers.
	Limit, Remaining, Reset string
}

// visitWithSiblings lists what envoyproxy/ratelimit loads under RUNTIME_WATCH_ROOT. That turns
// the slashes of each path into dots, and takes those that start with "config.". So
// config/a.yaml, config.yaml and config.d/a.yaml all count.
func (l *listing) visitWithSiblings(path string) error {
	parent := filepath.Dir(path)
	entries, err := os.ReadDir(parent)
	if errors.Is(err, fs.ErrNotExist) {
		return pathFault(path, err)
	}
	if err != nil {
		return pathFault(parent, err)
	}
	filesBefore := len(l.files)
	faults := []error{l.visit(path, false)}
	entries = slices.DeleteFunc(entries, func(entry fs.DirEntry) bool { return entry.Name() == filepath.Base(path) })
	faults = append(faults, l.visitByPrefix(parent, entries, filepath.Base(path)+"."))
	if len(l.files) == filesBefore {
		// To find nothing, and no directory either, is usually a missing mount.
		faults = append(faults, l.visit(path, true))
	}
	return errors.Join(faults...)
}

// visitByPrefix lists the entries of a directory whose paths, with dots for slashes, have a prefix.
// One with a dot inside, such as "a.b.", also leads to a/b/x.yaml.
func (l *listing) visitByPrefix(directory string, entries []fs.DirEntry, prefix string) error {
	var faults []error
	for _, entry := range entries {
		rest, leadsThere := strings.CutPrefix(prefix, entry.Name()+".")
		switch {
		case strings.HasPrefix(entry.Name(), prefix), leadsThere && rest == "" && entry.IsDir():
			faults = append(faults, l.visitEntry(directory, entry))
		case leadsThere && entry.IsDir():
			below := filepath.Join(directory, entry.Name())
			children, err := os.ReadDir(below)
			if err != nil {
				faults = append(faults, pathFault(below, err))
			}
			faults = append(faults, l.visitByPrefix(below, children, rest))
		}
	}
	return errors.Join(faults...)
}

// isUnfollowedLink reports whether a link leads to a directory or round in a circle, and so to
// nothing that envoyproxy/ratelimit reads. A ConfigMap's links to its own directories do not
// count, since that service finds the same files in the hidden directory behind them.
func isUnfollowedLink(path string) bool {
	if target, err := os.Readlink(path); err == nil && strings.HasPrefix(target, "..data/") {
		return false
	}
	info, err := os.Stat(path)
	if err != nil {
		return errors.Is(err, syscall.ELOOP)
	}
	return info.IsDir()
}

// noteSkipped warns of a path that is left out, since the service before may have had limits from it.
func (l *listing) noteSkipped(path, reason string) {
	const mostWarnings = 100
	if !l.likeRatelimit || len(l.skipped) == mostWarnings {
		return
	}
	warning := fmt.Errorf("%s: not loaded: %s", path, reason)
	l.skipped = append(l.skipped, warning)
	// With the warning in the hash, a watcher also reports a path that appears later.
	_, _ = fmt.Fprintln(l.hash, warning)
}
