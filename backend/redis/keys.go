package redis

import (
	"cmp"
	"crypto/rand"
	"slices"
	"strconv"
	"strings"

	"bytes"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/internal/storage"
)

const microsPerSecond = 1_000_000

// appendKey appends the Redis key of a request made at now.
func appendKey(b []byte, r *backend.Request, now int64) []byte {
	if r.Shape.Algorithm != backend.Counter {
		b = append(b, storage.KeyPrefix...)
		return append(b, r.Key...)
	}
	// A counter has envoyproxy/ratelimit's key, which ends with the second at which its window
	// starts. A request about an earlier charge goes to the window of that charge.
	start := windowStart(r.Shape, cmp.Or(r.Undoes.At, now))
	b = append(b, r.Key...)
	return strconv.AppendInt(b, start/microsPerSecond, 10)
}

// tombstoneKey returns the key that says when a bucket was last reset. It is in the bucket's
// slot, or is empty if no key can be.
func tombstoneKey(key string, s spread) string {
	const suffix = "!reset"
	switch {
	case s == byKey:
		return ""
	case hashTag(key) != key:
		return key + suffix
	case strings.Contains(key, "}"):
		// It has no tag, and cannot be made into one.
		return ""
	}
	return storage.KeyPrefix + "{" + key + "}" + suffix
}

func windowStart(s *backend.Shape, now int64) int64 {
	end := s.WindowEnd(now)
	if s.Calendar.Zone == nil {
		return end - s.Period
	}
	// Going back by more than any window's length lands in the one before, whose end is wanted.
	return s.WindowEnd(end - longestCalendarWindow(s))
}

// longestCalendarWindow is in microseconds. Calendar windows vary in length, but never by a quarter.
func longestCalendarWindow(s *backend.Shape) int64 {
	return s.Period + s.Period/4
}

// randomName is random throughout, because twemproxy's default hash sends names that count
// up to one server.
func randomName() string {
	const length = 12
	return rand.Text()[:length]
}

// newProbeKey returns a key that nothing else uses, in a slot of its own.
func newProbeKey() string {
	return storage.KeyPrefix + "{probe" + randomName() + "}"
}

// A spread is how keys are spread over servers, and so which of them one script can reach.
type spread int32

// Each spread is wider than the one before, and what is safe for it is safe for those.
const (
	oneServer spread = iota
	byTag            // as in Redis Cluster
	byKey            // behind a proxy that ignores tags
)

// partitionOf returns a text that is equal for keys that one script can reach.
func (s spread) partitionOf(key string) string {
	switch s {
	case oneServer:
		return ""
	case byTag:
		return hashTag(key)
	}
	return key
}

// hashTag returns the part of a key from which Redis Cluster works out its slot: what is
// between its first braces or, if nothing is, all of it.
func hashTag(key string) string {
	_, rest, opened := strings.Cut(key, "{")
	if !opened {
		return key
	}
	tag, _, closed := strings.Cut(rest, "}")
	if !closed || tag == "" {
		return key
	}
	return tag
}

// hashTagOfBytes is hashTag, without the copy that a string would take.
func hashTagOfBytes(key []byte) []byte {
	_, rest, _ := bytes.Cut(key, []byte("{"))
	tag, _, closed := bytes.Cut(rest, []byte("}"))
	if !closed || len(tag) == 0 {
		return key
	}
	return tag
}

func hasOneTag(keys []string) bool {
	return !slices.ContainsFunc(keys, func(key string) bool { return hashTag(key) != hashTag(keys[0]) })
}
