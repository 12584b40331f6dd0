package history_test

import (
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/server/internal/state/history"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

func TestManyDaysGoInOneCommandThatHostsAllow(t *testing.T) {
	redis := testenv.StartRedis(t)
	longest := redis.WatchCommandLengths()
	store, volume := inRedis(t, redis.URL()), history.Volume{Domain: "d"}

	var written, read []history.Rows
	for table := history.Main; table < 30; table++ {
		rows := history.Rows{Table: table, Lifetime: time.Hour}
		for i := range 200 {
			rows.IDs = append(rows.IDs, "id\x00"+strconv.Itoa(i))
			rows.Values = append(rows.Values, strconv.Itoa(i*int(table)))
		}
		written = append(written, rows)
		read = append(read, history.Rows{Table: table, IDs: rows.IDs})
	}
	testenv.Must(t, store.Write(t.Context(), &history.Write{Volume: volume, Writer: "w", Serial: 1, Rows: written}))
	testenv.Must(t, store.Read(t.Context(), volume, read))

	for i := range written {
		equal(t, "a table reading as it was written", slices.Equal(read[i].Values, written[i].Values), true)
	}
	if longest() > testenv.LongestCommandOnHosts {
		t.Errorf("a command had %d arguments", longest())
	}
}
