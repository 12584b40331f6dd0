package config

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"time"

	"github.com/tollgate-rls/tollgate/internal/yamlfile"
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
	for _, entry := range entries {
		isSibling := strings.HasPrefix(entry.Name(), filepath.Base(path)+".")
		if isSibling && !yamlfile.IsLeftover(entry.Name()) {
			faults = append(faults, l.visit(filepath.Join(parent, entry.Name()), false))
		}
	}
	if len(l.files) == filesBefore {
		// To find nothing, and no directory either, is usually a missing mount.
		faults = append(faults, l.visit(path, true))
	}
	return errors.Join(faults...)
}
