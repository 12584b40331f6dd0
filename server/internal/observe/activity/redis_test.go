package activity

import (
	"log/slog"
	"strconv"
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/backend/redis"
	"github.com/tollgate-rls/tollgate/server/internal/state/redisdoor"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

func TestReportsAgeLapseAndAreBoundedInNumber(t *testing.T) {
	server, clock := testenv.StartRedis(t), testenv.NewClock()
	open := func() *Redis {
		store, err := redis.Open(redis.Options{URL: server.URL(), Timeout: time.Minute, Log: slog.New(slog.DiscardHandler), Clock: clock.Now})
		testenv.Must(t, err)
		t.Cleanup(func() { _ = store.Close() })
		return NewRedis(redisdoor.Door{Store: store, Clock: clock.Now})
	}
	gone := open()
	staying := open()
	postAndRead := func() map[string]storedReport {
		testenv.Must(t, staying.post(t.Context(), "still here"))
		reports, err := staying.readAll(t.Context())
		testenv.Must(t, err)
		return reports
	}
	testenv.Must(t, gone.post(t.Context(), "last words"))
	clock.Advance(179 * time.Second)
	if got := postAndRead()[gone.ownID()]; got != (storedReport{"last words", 179 * time.Second}) {
		t.Errorf("the stopped replica's report is %v", got)
	}
	clock.Advance(time.Second)
	if reports := postAndRead(); len(reports) != 1 {
		t.Errorf("after three minutes the reports are %v", reports)
	}

	keys := []string{staying.reportsKey, staying.timesKey}
	for i := range 600 {
		testenv.Must(t, postReportScript.Run(t.Context(), server.Client, keys, clock.Now().UnixMicro(), strconv.Itoa(i), "{}").Err())
	}
	clock.Advance(time.Second)
	if reports := postAndRead(); len(reports) != 512 || reports[staying.ownID()].text != "still here" {
		t.Errorf("there are %d reports, and the latest is %v", len(reports), reports[staying.ownID()])
	}
}
