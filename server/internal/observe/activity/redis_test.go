package activity

import (
	"fmt"
	"strconv"
	"testing"
	"time"

	"log/slog"

	"github.com/tollgate-rls/tollgate/backend/redis"
	"github.com/tollgate-rls/tollgate/server/internal/state/redisdoor"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

func TestReportsAgeLapseAndAreBoundedInNumber(t *testing.T) {
	server, clock := testenv.StartRedis(t), testenv.NewClock()
	open := func() Redis {
		store, err := redis.Open(redis.Options{URL: server.URL(), Timeout: time.Minute, Log: slog.New(slog.DiscardHandler), Clock: clock.Now})
		testenv.Must(t, err)
		t.Cleanup(func() { _ = store.Close() })
		return Redis{redisdoor.Door{Store: store, Clock: clock.Now}}
	}
	gone := open()
	staying := open()
	postAndRead := func() map[string]Report {
		testenv.Must(t, staying.PostReport(t.Context(), "still here"))
		reports, err := staying.Reports(t.Context())
		testenv.Must(t, err)
		return reports
	}
	testenv.Must(t, gone.PostReport(t.Context(), "last words"))
	clock.Advance(179 * time.Second)
	if got := fmt.Sprint(postAndRead()[gone.Door.Store.ReplicaID()]); got != "{last words 2m59s}" {
		t.Errorf("the stopped replica's report is %s", got)
	}
	clock.Advance(time.Second)
	if reports := postAndRead(); len(reports) != 1 {
		t.Errorf("after three minutes the reports are %v", reports)
	}

	keys, err := staying.reportKeys()
	testenv.Must(t, err)
	for i := range 600 {
		testenv.Must(t, postReportScript.Run(t.Context(), server.Client, keys, clock.Now().UnixMicro(), strconv.Itoa(i), "{}").Err())
	}
	clock.Advance(time.Second)
	if reports := postAndRead(); len(reports) != 512 || reports[staying.Door.Store.ReplicaID()].Text != "still here" {
		t.Errorf("there are %d reports, and the latest is %v", len(reports), reports[staying.Door.Store.ReplicaID()])
	}
}
