package history

import (
	"context"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/internal/nowait"
	"github.com/tollgate-rls/tollgate/internal/policykey"
)

// Policy is the Registry of a policy store and the table under it.
type Policy struct {
	Store *policy.Store
	Table backend.Table
}

// Registered implements Registry. It goes to the table, because the store's cache
// cannot tell an id with no record from one that it has failed to fetch.
func (p Policy) Registered(ctx context.Context, domain string, ids []string) ([]bool, error) {
	keys := make([]string, len(ids))
	for i, id := range ids {
		keys[i] = policykey.Encode(byte(policy.Consumer), domain, id)
	}
	records, err := p.Table.Get(ctx, keys)
	registered := make([]bool, len(records))
	for i, record := range records {
		registered[i] = record != nil
	}
	return registered, err
}

// Remembers implements Registry.
func (p Policy) Remembers(domain, id string) bool {
	entries := []policy.Entry{{Key: policy.Key{Kind: policy.Consumer, Domain: domain, ID: id}}}
	p.Store.Resolve(entries, nowait.Patience)
	return entries[0].Record != nil
}
