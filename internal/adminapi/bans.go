package adminapi

import (
	"time"

	"github.com/tollgate-rls/tollgate/internal/bans"
)

// A Ban is one that is in force.
type Ban struct {
	ID string `json:"id"`
	bans.Subject
	// Count is 1 for a first ban.
	Count       int       `json:"count"`
	Since       time.Time `json:"since"`
	Until       time.Time `json:"until"`
	SecondsLeft int64     `json:"seconds_left"`
}
