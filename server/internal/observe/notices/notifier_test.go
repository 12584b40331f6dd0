package notices

import (
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

const notifyingRules = `descriptors:
- key: k
  rate_limit: {unit: hour, requests_per_unit: 1, on_exceeded: {notify: true}}`

func (f *fleet) exceed(descriptor string) (posts []string) {
	f.calls(5, descriptor)
	f.work()
	for _, a := range f.take() {
		var n notice
		testenv.Must(f, json.Unmarshal(a.body, &n))
		posts = append(posts, fmt.Sprint(n.Rule, " ", n.Entries, " ", n.Action))
	}
	return posts
}

func TestNotifyPostsOncePerBucketAndPeriodAcrossReplicas(t *testing.T) {
	inBothStores(t, notifyingRules, func(f *fleet) {
		posts := slices.Concat(f.exceed("k=a"), f.exceed("k=b"))
		f.clock.Advance(59 * time.Minute)
		posts = append(posts, f.exceed("k=a")...)
		if got := fmt.Sprint(posts); got != "[k map[k:a] deny k map[k:b] deny]" {
			f.Errorf("within the hour the posts are %s", got)
		}
		f.clock.Advance(time.Minute)
		if posts := f.exceed("k=a"); len(posts) != 1 {
			f.Errorf("after the hour the posts are %q, want one", posts)
		}
	})
}

func TestANoticeThatAStopCutsOffIsLeftToAnotherReplica(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFleet(t, notifyingRules, nil)
		f.answer = func(*http.Request, []byte) int { return http.StatusServiceUnavailable }
		f.call(0, "k=a")
		f.call(0, "k=a")
		f.replicas[0].notifier.Drain()
		f.take()

		f.answer = nil
		if posts := f.exceed("k=a"); len(posts) != 1 {
			t.Errorf("the other replica posts %q, want one", posts)
		}
	})
}
