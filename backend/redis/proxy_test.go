package redis

import (
	"testing"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

func TestEveryStartFindsHowAProxySpreadsKeys(t *testing.T) {
	t.Parallel()
	servers := testenv.StartServers(t, 2)
	for hashTags, want := range map[bool]spread{true: byTag, false: byKey} {
		url := "redis://" + testenv.StartTwemproxy(t, servers, hashTags)
		for range 20 {
			conn := open(t, Options{URL: url}).connector.current()
			if !conn.surveyed.Load() || conn.spread() != want {
				t.Fatalf("with hash tags %v, it found the spread %v", hashTags, conn.spread())
			}
		}
	}
}

func TestAProbeFindsTheLiveServerBehindAProxy(t *testing.T) {
	t.Parallel()
	// Where a key goes depends on the servers' ports.
	for pool := range 8 {
		servers, dead := testenv.StartServers(t, 2), pool%2
		store := open(t, Options{URL: "redis://" + testenv.StartTwemproxy(t, servers, true)})
		servers[dead].Kill()
		for _, counters := range []bool{false, true} {
			l := &lane{laneName: laneName{counters: counters}, store: store}
			// Every key of one probe may be the dead server's, but seldom.
			if !l.probe(t.Context(), sample{key: "first"}) && !l.probe(t.Context(), sample{key: "second"}) {
				t.Errorf("with server %d dead and counters %v, the probe failed", dead, counters)
			}
		}
	}
}
