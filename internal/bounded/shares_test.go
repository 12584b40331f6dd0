package bounded

import (
	"strconv"
	"testing"
)

func fill(s *Shares, h Holder) (added int) {
	for s.HasRoom(h) {
		s.Add(h)
		added++
	}
	return added
}

func TestFloodsLeaveEachOtherAShare(t *testing.T) {
	s := NewShares(100_000)
	for i, want := range []int{100_000, 33_334, 16_667} {
		if got := fill(s, Holder{Domain: strconv.Itoa(i)}); got != want {
			t.Errorf("flood %d got %d, want %d", i, got, want)
		}
	}
}

func TestManyRulesOfOneDomainLeaveAnotherItsShare(t *testing.T) {
	s := NewShares(100_000)
	s.Add(Holder{Domain: "quiet"})
	for i := range 100 {
		if fill(s, Holder{Domain: "noisy", Rule: strconv.Itoa(i)}) == 0 {
			t.Fatalf("rule %d got nothing", i)
		}
	}
	if got := fill(s, Holder{Domain: "quiet"}); got < 4000 || s.total > 200_000 {
		t.Errorf("the other domain got %d, of %d in all", got, s.total)
	}
}

func TestAHolderThatHasLeftTakesNoShare(t *testing.T) {
	s := NewShares(90)
	s.Add(Holder{Domain: "gone"})
	s.Remove(Holder{Domain: "gone"})
	fill(s, Holder{Domain: "first"})
	if got := fill(s, Holder{Domain: "second"}); got != 30 {
		t.Errorf("the second got %d", got)
	}
}

func TestABucketsHolderHasNoneOfTheCallersText(t *testing.T) {
	for key, want := range map[string]Holder{
		"{d|ip=1|path=x}tb:60":     {"{d", "ip"},
		"{d|@name|ip=1}tb:60":      {"{d", "@name"},
		"{d|+alice}calls|tb:60":    {"{d", "+"},
		"{d|*team}calls|app=a|cc":  {"{d", "+"},
		"{#0123456789abcdef}tb:60": {},
	} {
		if got := HolderOfBucket(key); got != want {
			t.Errorf("%s has the holder %v", key, got)
		}
	}
}
