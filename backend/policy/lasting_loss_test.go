package policy

import (
	"testing"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

func TestALossOutlastsTheLossOfItsRecord(t *testing.T) {
	for name, loseAgain := range map[string]func(*testenv.Redis){
		"a second emptying":   func(r *testenv.Redis) { r.Do("flushall") },
		"an evicted position": func(r *testenv.Redis) { r.Do("del", tableKey+"position") },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server := testenv.StartRedis(t)
			first, second := watch(t, server), watch(t, server)
			testenv.Must(t, first.Write(t.Context(), consumer("a", "pro"), consumer("b", "pro")))
			first.expect(t, false, "pro pro")
			second.expect(t, false, "pro pro")
			server.Do("flushall")
			for range 3 {
				first.expect(t, true, "pro pro")
				second.expect(t, true, "pro pro")
				loseAgain(server)
			}
			first.expect(t, true, "pro pro")
			watch(t, server).expect(t, true, "none none")

			_, err := second.redis.EndLoss(t.Context())
			testenv.Must(t, err)
			first.expect(t, false, "none none")
			second.expect(t, false, "none none")
		})
	}
}

func TestOnlyAWholeSnapshotEndsALoss(t *testing.T) {
	for name, isWhole := range map[string]bool{"a whole one": true, "an older one": false} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server := testenv.StartRedis(t)
			w := watch(t, server)
			testenv.Must(t, w.Write(t.Context(), consumer("a", "pro")))
			server.Do("save")
			testenv.Must(t, w.Write(t.Context(), consumer("b", "pro")))
			if isWhole {
				server.Do("save")
			}
			w.expect(t, false, "pro pro")
			for range 2 {
				server.Do("flushdb")
				w.expect(t, true, "pro pro")
			}
			server.Kill()
			server.Restart()
			w.expect(t, !isWhole, "pro pro")
		})
	}
}

func TestALossAfterAnEvictedPositionIsNoticed(t *testing.T) {
	t.Parallel()
	server := testenv.StartRedis(t)
	w := watch(t, server)
	testenv.Must(t, w.Write(t.Context(), consumer("a", "pro")))
	server.Do("del", tableKey+"position")
	w.expect(t, false, "pro none")
	server.Do("flushall")
	w.expect(t, true, "pro none")
}
