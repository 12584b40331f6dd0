package redis

import (
	"cmp"
	"slices"
	"strconv"
	"strings"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/internal/storage"
)

// appendKey appends the Redis key of a request made at now.
func appendKey(b []byte, r *backend.Request, now int64) []byte {
	if r.Shape.Algorithm != backend.Counter {
		return append(append(b, storage.KeyPrefix...), r.Key...)
	}
	return strconv.AppendInt(append(b, r.Key...), windowStart(r.Shape, cmp.Or(r.Undoes.At, now))/1e6, 10)
}

func windowStart(s *backend.Shape, now int64) int64 {
	end := s.WindowEnd(now)
	if s.Calendar.Zone == nil {
		return end - s.Period
	}
	// Calendar windows vary in length, but never by a quarter.
	return s.WindowEnd(end - s.Period - s.Period/4)
}

// A spread is how keys are spread over servers, and so which of them one script can reach.
type spread int32

const (
	oneServer spread = iota
	byTag            // as in Redis Cluster
	byKey            // behind a proxy that ignores tags
)

// placeOf returns a text that is equal for keys that one script can reach.
func (s spread) placeOf(key string) string {
	switch s {
	case oneServer:
		return ""
	case byTag:
		return hashTag(key)
	}
	return key
}

// hashTag returns the part of a key by which Redis Cluster places it.
func hashTag(key string) string {
	if _, after, ok := strings.Cut(key, "{"); ok {
		if tag, _, ok := strings.Cut(after, "}"); ok && tag != "" {
			return tag
		}
	}
	return key
}

func hasOneTag(keys []string) bool {
	return !slices.ContainsFunc(keys, func(key string) bool { return hashTag(key) != hashTag(keys[0]) })
}
