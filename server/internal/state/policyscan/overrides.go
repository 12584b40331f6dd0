package policyscan

import (
	"cmp"
	"context"
	"time"

	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/internal/override"
)

// HolderOf returns a record as far as its overrides go, at some time.
func HolderOf(kind policy.Kind, record *policy.Record, now time.Time) override.Holder {
	return override.Holder{
		Plan:      record.Plan,
		IsGroup:   kind == policy.Group,
		Overrides: override.Join(record.Overrides, record.Special).Unexpired(now),
	}
}

// Toll counts the consumers and groups of the scan's domain whose overrides a change of rules
// affects. It calls pause after each page. With an error, it returns what it had counted by then.
func (s Scan) Toll(ctx context.Context, change override.RuleChange, now time.Time, pause func()) (toll override.Toll, _ error) {
	for _, kind := range []policy.Kind{policy.Group, policy.Consumer} {
		s.Like.Kind = kind
		for page, err := range s.Pages(ctx) {
			// Not every table heeds the context.
			if err = cmp.Or(err, ctx.Err()); err != nil {
				return toll, err
			}
			for _, entry := range page {
				change.Count(&toll, HolderOf(kind, entry.Record, now))
			}
			pause()
		}
	}
	return toll, nil
}
