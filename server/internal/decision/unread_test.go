package decision

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

// withDamagedRecords has a consumer and a group whose records cannot be read, while buckets can.
func withDamagedRecords(t *testing.T, fallback, choice string) *rig {
	r := inMemory(t, fmt.Sprintf(`plans:
  free: [{name: daily, unit: day, requests_per_unit: 2, on_store_error: %[1]s}]
  pro: [{name: daily, unit: day, requests_per_unit: 20, on_store_error: %[1]s}]
descriptors: [{key: app, plan: {by: app, history: true%[2]s}}]`, fallback, choice))
	table := new(policy.Volatile)
	testenv.Must(t, table.Write(t.Context(), []backend.Row{
		{Key: "cd\x00damaged", Value: []byte("{")},
		{Key: "gd\x00damaged", Value: []byte("{")},
		{Key: "cd\x00member", Value: []byte(`{"plan": "pro", "group": "damaged"}`)},
	}))
	r.Policy = policy.New(table, policy.Options{Now: r.clock.Now, Failed: func() {}, Overflowed: func() {}})
	r.PolicyTimeout = time.Minute
	ctx, stop := context.WithCancel(t.Context())
	t.Cleanup(stop)
	go r.Policy.Run(ctx)
	return r
}

func TestAnUnreadRecordIsAnsweredByOnStoreError(t *testing.T) {
	const withDefault = ", default: free"
	for _, test := range []struct {
		fallback, choice           string
		consumer, member, stranger int
	}{
		{"local", withDefault, 2, 10, 2},
		{"local", "", 10, 10, 10},
		{"allow", withDefault, 10, 10, 2},
		{"deny", withDefault, 0, 0, 2},
		{"deny", "", 0, 0, 10},
	} {
		t.Run(test.fallback+test.choice, func(t *testing.T) {
			r := withDamagedRecords(t, test.fallback, test.choice)
			r.admits(test.consumer, 10, "app=damaged")
			r.admits(test.member, 10, "app=member")
			r.admits(test.stranger, 10, "app=stranger")
			if test.consumer < 10 && r.waitOf("app=damaged") > 5 {
				t.Error("a consumer whose plan is not known is sent away for long")
			}
		})
	}
	for _, choice := range []string{withDefault, ""} {
		r := withDamagedRecords(t, "error", choice)
		_, err := r.send(t.Context(), testenv.Call("d", "app=damaged"))
		r.equal("that the call fails", errors.Is(err, errUnread), true)
		r.admits(1, 1, "app=stranger")
	}
}

func TestAnUnreadConsumerIsBilledUnderNoPlan(t *testing.T) {
	r := withDamagedRecords(t, "local", ", default: free")
	for id, isKnown := range map[string]bool{"damaged": false, "stranger": true} {
		d := new(Decision)
		d.Message, _ = proto.Marshal(testenv.Call("d", "app="+id))
		testenv.Must(t, r.Decide(t.Context(), d))
		r.equal("the uses of "+id, len(d.Uses), 1)
		r.equal("that the plan of "+id+" is recorded", d.SubscriptionOf(0).IsKnown(), isKnown)
	}
}
