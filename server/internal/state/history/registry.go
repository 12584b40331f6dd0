package history

import (
	"context"

	"github.com/tollgate-rls/tollgate/backend/policy"
)

// A Registry knows which consumers have a record. Those are the operator's customers, and
// keep their own history when there is no room for other ids.
type Registry interface {
	// Registered asks the store of records about each id.
	Registered(ctx context.Context, domain string, ids []string) ([]bool, error)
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
	keys := make([]policy.Key, len(ids))
	for i, id := range ids {
		keys[i] = policy.Key{Kind: policy.Consumer, Domain: domain, ID: id}
	}
	records, err := p.Store.Read(ctx, keys...)
	registered := make([]bool, len(records))
	for i, record := range records {
		registered[i] = record != nil
	}
	return registered, err
}

// Remembers implements Registry.
func (p Policy) Remembers(domain, id string) bool {
	entries := []policy.Entry{{Key: policy.Key{Kind: policy.Consumer, Domain: domain, ID: id}}}
	resolved := p.Store.TryResolve(entries)
	return resolved && entries[0].Record != nil
}
