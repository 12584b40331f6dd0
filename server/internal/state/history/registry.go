package history

import (
	"context"
	"fmt"
	"slices"

	"github.com/tollgate-rls/tollgate/backend/policy"
)

// A Registry knows which consumers have a record. Those are the operator's customers, and
// keep their own history when there is no room for other ids.
type Registry interface {
	// Registered asks the store of records about each id.
	Registered(ctx context.Context, domain string, ids []string) ([]bool, error)
	// Groups asks it which group each id is in, and gives "" for none.
	Groups(ctx context.Context, domain string, ids []string) ([]string, error)
	// Remembers answers at once, and may say no of a consumer that has a record.
	Remembers(domain, id string) bool
}

// Policy is the Registry of a policy store.
type Policy struct {
	Store *policy.Store
}

// Registered implements Registry. It goes to the table, because the store's cache
// cannot tell an id with no record from one that it has failed to fetch.
func (p Policy) Registered(ctx context.Context, domain string, ids []string) ([]bool, error) {
	records, err := p.read(ctx, domain, ids)
	registered := make([]bool, len(records))
	for i, record := range records {
		registered[i] = record != nil
	}
	return registered, err
}

// Groups implements Registry.
func (p Policy) Groups(ctx context.Context, domain string, ids []string) ([]string, error) {
	records, err := p.Records(ctx, domain, ids)
	groups := make([]string, len(records))
	for i, record := range records {
		if record != nil {
			groups[i] = record.Group
		}
	}
	return groups, err
}

// Records reads the record of each id from the table, and gives nil for one that has none.
func (p Policy) Records(ctx context.Context, domain string, ids []string) ([]*policy.Record, error) {
	var records []*policy.Record
	for chunk := range slices.Chunk(ids, rowsPerBatch) {
		stored, err := p.read(ctx, domain, chunk)
		if err != nil {
			return nil, err
		}
		for i := range stored {
			record, err := stored[i].Record()
			if err != nil {
				return nil, fmt.Errorf("the consumer %q must be deleted or replaced: %w", chunk[i], err)
			}
			records = append(records, record)
		}
	}
	return records, nil
}

func (p Policy) read(ctx context.Context, domain string, ids []string) ([]policy.Stored, error) {
	keys := make([]policy.Key, len(ids))
	for i, id := range ids {
		keys[i] = policy.Key{Kind: policy.Consumer, Domain: domain, ID: id}
	}
	return p.Store.Read(ctx, keys...)
}

// Remembers implements Registry.
func (p Policy) Remembers(domain, id string) bool {
	entries := []policy.Entry{{Key: policy.Key{Kind: policy.Consumer, Domain: domain, ID: id}}}
	resolved := p.Store.TryResolve(entries)
	return resolved && entries[0].Record != nil
}
