// Package nowait lets a goroutine that must not block try a store first.
package nowait

import (
	"errors"
	"math"
	"time"
)

// Deadline asks a store's Take for an answer only if it has one at hand.
var Deadline = time.Unix(0, 1)

// Patience is the same for a policy lookup.
const Patience = time.Duration(math.MinInt64)

// Err is a store's answer to that when it has none. It has then changed nothing.
var Err = errors.New("the answer would take a wait")

// Is reports whether a deadline is Deadline.
func Is(deadline time.Time) bool { return deadline.Equal(Deadline) }
