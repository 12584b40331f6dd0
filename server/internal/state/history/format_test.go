package history_test

import (
	"os"
	"strings"
	"testing"
	"time"

	"go.etcd.io/bbolt"

	"github.com/tollgate-rls/tollgate/server/internal/state/history"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

const aliceKey = "tollgate:v1:{history:::a+%7Bdomain%7D:98}650"

// What version 1 stored must always be found, and read the same.
func TestVersion1InRedis(t *testing.T) {
	redis := testenv.StartRedis(t)
	redis.Do("hset", aliceKey, "\xff", "\x01\x07\x01\x00", "alice",
		"\x01"+"\x02"+"u\x00\x06tokens"+"d\x05group\x05daily"+ // the version, and two names
			"\x15\x08"+"\x06\x04\x18"+"\x00\xb0\x09"+"\x01\x10"+ // day 21
			"\xb0\x04\x08"+"\x01\x00\x04"+"\x00\x07\xa0\xc2\x1e") // the first hour of day 22
	r := newReplica(t, inRedis(t, redis.URL()), testenv.NewClock())
	r.Now = func() time.Time { return time.Date(2027, 1, 4, 0, 30, 0, 0, time.UTC) }
	r.Add("alice", r.Now(), oneCall)
	var got string
	for _, period := range r.periods("alice", history.Day) {
		got += period.Start.Format(time.DateOnly) + " " + describe(&period.Usage) + "; "
	}
	equal(t, "the days", got, "2027-01-03 6 4 6 [d:group/daily=4 u:tokens=300]; 2027-01-04 2 0 2 [u:tokens=-1.5]; ")
}

func TestWhatCannotBeReadIsLeftAloneAndNeverBilledAsNothing(t *testing.T) {
	redis := testenv.StartRedis(t)
	r := newReplica(t, inRedis(t, redis.URL()), testenv.NewClock())
	later := r.Now().Add(time.Hour)
	for value, want := range map[string]string{"\x02new": "is from a later release", "\x01\x05u": "is damaged", "text": "is damaged"} {
		redis.Do("hset", aliceKey, "alice", value)
		r.Add("alice", r.Now(), oneCall)
		_, _, err := r.Periods(t.Context(), "alice", time.Time{}, later, history.Day)
		if err == nil || !strings.Contains(err.Error(), `"alice" `+want) {
			t.Errorf("reading %q: %v", value, err)
		}
		equal(t, "the row", redis.Do("hget", aliceKey, "alice"), value)
	}
	equal(t, "what was dropped", r.Dropped.Load(), 3)

	redis.Do("del", aliceKey)
	redis.Do("hset", aliceKey, "\xff", "\x02")
	r.Add("alice", r.Now(), oneCall)
	equal(t, "refusing a later release's volume", r.Flush(t.Context()) != nil, true)
	equal(t, "what is held", r.Held.Load(), 1)
}

func TestTheFileIsMadeByItsFirstWriteAndOpensAgain(t *testing.T) {
	clock := testenv.NewClock()
	clock.Advance(time.Minute)
	file, path := inFile(t, clock)
	r := newReplica(t, file, clock)
	equal(t, "the calls at first", r.allowed("alice"), 0)
	testenv.Must(t, file.Sweep())
	_, err := os.Stat(path)
	equal(t, "the file being absent", os.IsNotExist(err), true)
	r.Add("alice", clock.Now(), oneCall)
	r.flush()
	testenv.Must(t, file.Close())

	file, err = history.OpenFile(path, clock.Now)
	testenv.Must(t, err)
	equal(t, "the calls after a restart", newReplica(t, file, clock).allowed("alice"), 1)
	testenv.Must(t, file.Close())

	db, err := bbolt.Open(path+"2", 0o600, nil)
	testenv.Must(t, err)
	testenv.Must(t, db.Update(func(tx *bbolt.Tx) error { _, err := tx.CreateBucket([]byte("history v2")); return err }))
	testenv.Must(t, db.Close())
	if _, err := history.OpenFile(path+"2", clock.Now); err == nil || !strings.Contains(err.Error(), `has the format "history v2"`) {
		t.Errorf("opening a later release's file: %v", err)
	}
}
