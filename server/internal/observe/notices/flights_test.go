package notices

import (
	"strings"
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/backend/redis"
	"github.com/tollgate-rls/tollgate/server/internal/state/redisdoor"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

func TestFlightsNeedOnlyTheManualsACLAndShortCommands(t *testing.T) {
	_, acl, _ := strings.Cut(testenv.ReadFile(t, testenv.Root(), "docs", "redis.md"), "ACL SETUSER tollgate on >PASSWORD ")
	acl, _, _ = strings.Cut(acl, "\n")
	setUser := []any{"acl", "setuser", "u", "on", ">p"}
	for permission := range strings.FieldsSeq(acl) {
		setUser = append(setUser, permission)
	}
	server := testenv.StartRedis(t)
	server.Do(setUser...)
	longest := server.WatchCommandLengths()
	store, err := redis.Open(redis.Options{URL: "redis://u:p@" + server.Addr, Timeout: time.Minute, Log: quiet})
	testenv.Must(t, err)
	defer store.Close()
	log := FlightsInRedis(redisdoor.Door{Store: store})

	flights := make([]flight, maxFlights+3)
	for i := range flights {
		flights[i] = flight{id: uint64(i), until: 9}
	}
	// A flight that has landed needs no room.
	flights = append(flights, flight{id: 0, until: 5})
	refused, err := log.record(t.Context(), "{b}", flights, 0)
	testenv.Must(t, err)
	aloft, err := log.after(t.Context(), "{b}", 6)
	if err != nil || refused != 3 || len(aloft) != maxFlights-1 {
		t.Errorf("%d were refused and %d are in flight, %v", refused, len(aloft), err)
	}

	testenv.Must(t, log.forget(t.Context(), "{b}"))
	if left := server.Do("exists", flightsKey("{b}")); left != "0" || longest() > testenv.LongestCommandOnHosts {
		t.Errorf("%s keys are left, and a command had %d arguments", left, longest())
	}
}
