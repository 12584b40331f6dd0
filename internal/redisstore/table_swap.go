package redisstore

import (
	"context"

	"github.com/tollgate-rls/tollgate/backend"
)

var swapScript = loadScript("table_swap", "table_write")

// Swap writes a row if its key has the old value, which is nil for none.
func (t table) Swap(ctx context.Context, row backend.Row, old []byte) (swapped bool, err error) {
	writes, err := numberOf(swapScript.Run(ctx, t.store.conn.Load(), t.store.tableKeys, row.Key, string(row.Value), string(old)))
	return writes > 0, err
}
