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
