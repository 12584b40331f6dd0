// Package adminapi holds what the admin API's server and its command-line client share.
package adminapi

import (
	"fmt"
	"strings"

	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/internal/usertext"
)

// A Page is part of a list. Next, if set, is the after of the page that follows.
type Page[T any] struct {
	Items []T    `json:"items"`
	Next  string `json:"next,omitempty"`
}

// A Record is a consumer or a group.
type Record struct {
	ID string `json:"id"`
	policy.Record
	// Warning says that its plan or its group has gone.
	Warning string `json:"warning,omitempty"`
}

// Usage is the buckets of a call or a consumer.
type Usage struct {
	Buckets []Bucket `json:"buckets"`
	Notes   []string `json:"notes,omitempty"`
}

// A Bucket is how a limit prices a call, and what its bucket holds.
type Bucket struct {
	Descriptor string `json:"descriptor"`
	descriptors.Sum
	Used         config.Amount `json:"used"`
	Remaining    config.Amount `json:"remaining"`
	Exceeded     bool          `json:"exceeded"`
	ResetSeconds int64         `json:"reset_seconds"`
	WaitSeconds  int64         `json:"wait_seconds"`
	// HolderID names the consumer or the group whose bucket it is.
	HolderID string `json:"holder_id,omitempty"`
	WasReset bool   `json:"was_reset,omitempty"`
}

// ReadToken returns the token in a file, which must not be empty.
func ReadToken(path string) (string, error) {
	text, err := usertext.ReadFile(path)
	if err != nil {
		return "", fmt.Errorf("admin token: %w", err)
	}
	token := strings.TrimSpace(string(text))
	if token == "" {
		return "", fmt.Errorf("admin token: %s is empty", path)
	}
	return token, nil
}
