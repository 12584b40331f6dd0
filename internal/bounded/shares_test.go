package bounded

import (
	"strconv"
	"testing"
)

func fill(s *Shares, h Tenant) (added int) {
	for s.HasRoom(h) {
		s.Add(h)
		added++
	}
	return added
}

func TestFloodsLeaveEachOtherAShare(t *testing.T) {
	s := NewShares(100_000)
	for i, want := range []int{100_000, 33_334, 16_667} {
		if got := fill(s, Tenant{Domain: strconv.Itoa(i)}); got != want {
			t.Errorf("flood %d got %d, want %d", i, got, want)
		}
	}
}

func TestManyRulesOfOneDomainLeaveAnotherItsShare(t *testing.T) {
	s := NewShares(100_000)
	s.Add(Tenant{Domain: "quiet"})
	for i := range 100 {
		if fill(s, Tenant{Domain: "noisy", Rule: strconv.Itoa(i)}) == 0 {
			t.Fatalf("rule %d got nothing", i)
		}
	}
	if got := fill(s, Tenant{Domain: "quiet"}); got < 4000 || s.total > 200_000 {
		t.Errorf("the other domain got %d, of %d in all", got, s.total)
	}
}

func TestATenantThatHasLeftTakesNoShare(t *testing.T) {
	s := NewShares(90)
	s.Add(Tenant{Domain: "gone"})
	s.Remove(Tenant{Domain: "gone"})
	fill(s, Tenant{Domain: "first"})
	if got := fill(s, Tenant{Domain: "second"}); got != 30 {
		t.Errorf("the second got %d", got)
	}
}

func TestABucketsTenantHasNoneOfTheCallersText(t *testing.T) {
	for key, want := range map[string]Tenant{
		"{d|ip=1|path=x}tb:60":     {"{d", "ip"},
		"{d|@name|ip=1}tb:60":      {"{d", "@name"},
		"{d|+alice}calls|tb:60":    {"{d", "+"},
		"{d|*team}calls|app=a|cc":  {"{d", "+"},
		"{#0123456789abcdef}tb:60": {},
	} {
		if got := TenantOfBucket(key); got != want {
			t.Errorf("%s has the tenant %v", key, got)
		}
	}
}
