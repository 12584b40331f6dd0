// Package sharedtable is the exchange by which replicas share a table of rows in Redis,
// while each answers calls from its own copy.
//
// In one round trip a replica offers some swaps and reads some changes. A swap writes a row
// only if the row is still as the replica last saw it, and either way the reply says what
// the row holds. So replicas need no lock, and one that loses a race learns the winner's
// row. Changes are read from a cursor, a page at a time. They give the latest value of each
// row, and not the values in between.
//
// Each feature brings its own script, which decides what a swap compares, which rows count
// as changed, and what happens when the table is full.
package sharedtable

import (
	"context"
	"errors"
	"fmt"
	"strconv"

	goredis "github.com/redis/go-redis/v9"

	"github.com/tollgate-rls/tollgate/server/internal/state/redisdoor"
)

const (
	// MaxSwaps is the most swaps to put in one round. Redis does nothing else while a
	// script runs, and calls are waiting for it.
	MaxSwaps = 128
	// pageSize is the most changes in one reply. It is PAGE in each script.
	pageSize = 256
)

// A Swap is a conditional write of one row.
type Swap interface {
	// AppendArgs appends the swap's part of the script's ARGV.
	AppendArgs(args []any) []any
}

// A Round is what a replica sends in one exchange.
type Round[S Swap] struct {
	// Table is the name that the table's keys start with.
	Table string
	// MaxRows bounds the table.
	MaxRows int
	Swaps   []S
	// Cursor is that of the last reply, or 0 to read the table's changes from the start.
	Cursor int64
}

// A Reply is what a replica learns in one exchange.
type Reply struct {
	// Extras are the numbers that only this script returns.
	Extras []int64
	// Stored has, for each swap, what its row holds afterwards. It is empty for no row.
	Stored []string
	// Changed has a page of the rows that changed after the round's cursor, by key.
	Changed map[string]string
	// Cursor is where that page ends.
	Cursor int64
	// More is set if the page was full, so that further changes may be waiting.
	More bool
}

// A Script is one feature's side of the exchange in Redis.
//
// Its ARGV is the clock, the cursor, the most rows, and then the arguments of each swap.
// It returns a list of strings: its extra numbers, the new cursor, what each swap's row
// holds, and then each changed row's key and value in turn.
type Script[S Swap] struct {
	// Lua comes from NewLua.
	Lua *goredis.Script
	// KeyEnds are how its KEYS end, after the start that they share.
	KeyEnds []string
	// Extras is how many numbers it returns before the cursor.
	Extras int
	// Noun is what an error calls the rows.
	Noun string
}

// Exchange makes one round trip. After an error the swaps may or may not have been made.
func (s Script[S]) Exchange(ctx context.Context, door redisdoor.Door, round Round[S]) (Reply, error) {
	start := door.KeyStart(round.Table)
	keys := make([]string, len(s.KeyEnds))
	for i, end := range s.KeyEnds {
		keys[i] = start + end
	}
	args := []any{door.Time(), round.Cursor, round.MaxRows}
	for _, swap := range round.Swaps {
		args = swap.AppendArgs(args)
	}
	values, err := door.Run(ctx, s.Lua, keys, args...).StringSlice()
	if err != nil {
		return Reply{}, err
	}
	return s.parseReply(values, len(round.Swaps))
}

func (s Script[S]) parseReply(values []string, swaps int) (Reply, error) {
	firstStored := s.Extras + 1 // the cursor follows the extras
	firstChanged := firstStored + swaps
	if len(values) < firstChanged {
		return Reply{}, fmt.Errorf("the script returned %d values for %d %s", len(values), swaps, s.Noun)
	}
	numbers, err := parseNumbers(values[:firstStored])
	if err != nil {
		return Reply{}, err
	}
	changed := map[string]string{}
	for pairs := values[firstChanged:]; len(pairs) >= 2; pairs = pairs[2:] {
		changed[pairs[0]] = pairs[1]
	}
	return Reply{
		Extras:  numbers[:s.Extras],
		Stored:  values[firstStored:firstChanged],
		Changed: changed,
		Cursor:  numbers[s.Extras],
		More:    len(changed) == pageSize,
	}, nil
}

func parseNumbers(texts []string) ([]int64, error) {
	numbers := make([]int64, len(texts))
	faults := make([]error, len(texts))
	for i, text := range texts {
		numbers[i], faults[i] = strconv.ParseInt(text, 10, 64)
	}
	return numbers, errors.Join(faults...)
}
