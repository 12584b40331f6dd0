// Package policyscan reads any number of consumers or groups, a page at a time.
package policyscan

import (
	"context"
	"iter"
	"time"

	"github.com/tollgate-rls/tollgate/backend/policy"
)

// A Scan goes through records in the order of their keys. It holds one page at a time, so
// its memory is bounded, but it is no snapshot: a record that is written meanwhile may or
// may not be seen.
type Scan struct {
	Store *policy.Store
	// Like chooses the records of its kind and domain whose ids start with its id. With
	// no domain, it chooses those of every domain.
	Like policy.Key
	// AfterID, if set, starts the scan behind that id in Like's domain.
	AfterID  string
	PageSize int
	// PageTimeout, if not zero, bounds the reading of each page.
	PageTimeout time.Duration
}

// Pages yields each page, which may be empty. An error is the last thing that it yields.
func (s Scan) Pages(ctx context.Context) iter.Seq2[[]policy.Entry, error] {
	return func(yield func([]policy.Entry, error) bool) {
		after := policy.Key{Kind: s.Like.Kind, Domain: s.Like.Domain, ID: s.AfterID}
		for {
			page, next, err := s.readPage(ctx, after)
			wantsMore := yield(page, err)
			if !wantsMore || err != nil || next.ID == "" {
				return
			}
			after = next
		}
	}
}

func (s Scan) readPage(ctx context.Context, after policy.Key) (page []policy.Entry, next policy.Key, err error) {
	if s.PageTimeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, s.PageTimeout)
		defer cancel()
	}
	return s.Store.List(ctx, s.Like, after, s.PageSize)
}
