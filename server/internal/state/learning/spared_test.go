package learning_test

import (
	"bytes"
	"io"
	"strconv"
	"sync/atomic"
	"testing"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/receipt/fine"
	"github.com/tollgate-rls/tollgate/server/internal/state/learning"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

func TestAFloodOfKindsLeavesAnotherDomainWhatItHasLearned(t *testing.T) {
	const quietKinds = 500
	var overflows atomic.Int64
	options := learning.Options{Now: testenv.NewClock().Now, Overflowed: func(string) { overflows.Add(1) }}
	kind := func(domain string, i int) []byte { return []byte("{" + domain + "|cost|op=" + strconv.Itoa(i)) }
	learn := func(m *learning.Memory, domain string, kinds, times int) {
		for i := range kinds * times {
			m.LearnWeight(kind(domain, i/times), fine.Of(config.One))
		}
	}
	check := func(m *learning.Memory, when string) {
		for i := range quietKinds {
			if _, known := m.Weight(kind("quiet", i)); !known {
				t.Fatalf("kind %d is forgotten %s", i, when)
			}
		}
	}
	m := learning.New(options)
	learn(m, "noisy", 2*learning.MaxKinds, 4)
	learn(m, "quiet", quietKinds, 1)
	learn(m, "noisy", 2*learning.MaxKinds, 4)
	check(m, "in the flood")
	if overflows.Load() == 0 {
		t.Error("the flood lost nothing")
	}

	var snapshot bytes.Buffer
	testenv.Must(t, m.Save(&snapshot))
	m = learning.New(options)
	testenv.Must(t, m.Restore(io.NewSectionReader(bytes.NewReader(snapshot.Bytes()), 0, int64(snapshot.Len()))))
	check(m, "after a restart")
}
