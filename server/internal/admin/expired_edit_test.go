package admin

import (
	"testing"
	"time"

	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/override"
)

func TestAnEditOfAnOverrideThatHasJustExpiredIsRefused(t *testing.T) {
	now := time.Date(2027, 1, 31, 0, 0, 0, 0, time.UTC)
	record := func(amount config.Amount) policy.Record {
		return policy.Record{Special: override.List{{Limit: "daily", Amount: &amount, Expires: now}}}
	}
	if _, err := replacement(new(record(5)), record(6), now); !isRefusal(err) {
		t.Errorf("the edit got %v", err)
	}
	if kept, err := replacement(new(record(5)), record(5), now); err != nil || kept.Special != nil {
		t.Errorf("sent back as it was, it left %v with the error %v", kept, err)
	}
}
