package adminapi

import (
	"time"

	"github.com/tollgate-rls/tollgate/internal/bans"
)

// A Ban is in force against its subject, whose calls are denied until it ends or is lifted.
type Ban struct {
	ID string `json:"id"`
	bans.Subject
	// Count says which of the subject's bans this is, and is 1 for the first.
	Count       int       `json:"count"`
	Since       time.Time `json:"since"`
	Until       time.Time `json:"until"`
	SecondsLeft int64     `json:"seconds_left"`
}

// A LiftedBan is the answer to lifting a ban.
type LiftedBan struct {
	Ban
	// StillSpent says that the bucket has no room for a call like the one that earned the ban,
	// and WaitSeconds for how long. Further denials then earn another.
	StillSpent  bool  `json:"still_spent,omitempty"`
	WaitSeconds int64 `json:"wait_seconds,omitempty"`
	// WasReset says that the bucket's usage was forgotten too.
	WasReset bool `json:"was_reset,omitempty"`
}
