package redis

import (
	"context"

	"github.com/tollgate-rls/tollgate/backend"
)

var swapScript = loadScript("table_swap", "table_write")

// Swap writes rows in one step, if each key has its old value, which is nil for none.
func (t table) Swap(ctx context.Context, rows []backend.Row, old [][]byte) (swapped bool, err error) {
	args := argumentsOf(rows)
	for _, value := range old {
		args = append(args, string(value))
	}
	writes, err := numberOf(swapScript.Run(ctx, t.store.conn.Load(), t.store.tableKeys, args...))
	return writes > 0, err
}
