package redis

import "github.com/tollgate-rls/tollgate/backend"

// maxKeysOfCall is the most keys that one call brings to a script. The calls before it in its
// trip have at most maxWork, so the command stays under the 3,999 arguments that hosts allow.
const maxKeysOfCall = 2800

// maxKeysOfRequest counts a bucket, its parent and its tombstone.
const maxKeysOfRequest = 3

func mayBeTooLong(requests []backend.Request) bool {
	return len(requests)*maxKeysOfRequest > maxKeysOfCall
}

// routeInPieces divides a call that has too many keys for one command. It keeps the requests
// for one bucket together.
func (s *Store) routeInPieces(requests []backend.Request) backend.Split {
	pieceOf := map[string]uint64{}
	keys := 0
	for i := range requests {
		r := &requests[i]
		if _, isKnown := pieceOf[string(r.Key)]; !isKnown {
			keys += keysOf(r)
			pieceOf[string(r.Key)] = uint64(keys / maxKeysOfCall)
		}
	}
	return func(r *backend.Request) backend.Route {
		route := s.route(r)
		if r.Shape.Algorithm != backend.Counter {
			route.Partition += pieceOf[string(r.Key)]
		}
		return route
	}
}

// keysOf returns the most keys that a request needs. Any charge may have to be taken back, and
// that needs its tombstone.
func keysOf(r *backend.Request) int {
	if r.Parent == 0 && r.ParentKey == nil {
		return maxKeysOfRequest - 1
	}
	return maxKeysOfRequest
}
