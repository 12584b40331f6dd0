package redisstore

import (
	"bytes"
	"cmp"
	"strconv"

	"github.com/tollgate-rls/tollgate/backend"
)

// keyPrefix carries the version of everything stored under it.
const keyPrefix = "tollgate:v1:"

// appendKey appends the Redis key of a request made at now.
func appendKey(b []byte, r *backend.Request, now int64) []byte {
	if r.Shape.Algorithm != backend.Counter {
		return append(append(b, keyPrefix...), r.Key...)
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

// hashTag returns the part of a key by which Redis Cluster places it.
func hashTag(key []byte) []byte {
	if _, after, ok := bytes.Cut(key, []byte{'{'}); ok {
		if tag, _, ok := bytes.Cut(after, []byte{'}'}); ok && len(tag) > 0 {
			return tag
		}
	}
	return key
}
