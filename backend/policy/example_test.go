package policy_test

import (
	"context"
	"fmt"
	"log"
	"time"

	"github.com/tollgate-rls/tollgate/backend/policy"
)

// An operator puts a consumer on a plan, and a call looks that plan up.
func Example() {
	ctx, stop := context.WithCancel(context.Background())
	defer stop()
	store := policy.New(new(policy.Volatile), policy.Options{
		Now:        time.Now,
		Failed:     func() {},
		Overflowed: func() {},
	})
	go store.Run(ctx)

	alice := policy.Key{Kind: policy.Consumer, Domain: "maps", ID: "alice"}
	bob := policy.Key{Kind: policy.Consumer, Domain: "maps", ID: "bob"}
	if err := store.Write(ctx, policy.Entry{Key: alice, Record: &policy.Record{Plan: "pro"}}); err != nil {
		log.Print(err)
		return
	}

	entries := []policy.Entry{{Key: alice}, {Key: bob}}
	store.Resolve(entries, time.Minute)
	for _, entry := range entries {
		if entry.Record == nil {
			fmt.Println(entry.ID, "has no record")
			continue
		}
		fmt.Println(entry.ID, "is on", entry.Plan)
	}
	// Output:
	// alice is on pro
	// bob has no record
}
