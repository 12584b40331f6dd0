package notices

import (
	"encoding/json"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/backend/memory"
	"github.com/tollgate-rls/tollgate/backend/redis"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

var quiet = slog.New(slog.DiscardHandler)

const notifyingRules = `domain: d
descriptors:
- key: k
  rate_limit: {unit: hour, requests_per_unit: 1, on_exceeded: {notify: true}}`

func TestNotifyPostsOncePerBucketAndPeriodAcrossReplicas(t *testing.T) {
	t.Run("memory", func(t *testing.T) {
		clock := testenv.NewClock()
		postsOnce(t, memory.New(100, clock.Now), clock)
	})
	t.Run("redis", func(t *testing.T) {
		clock := testenv.NewClock()
		store, err := redis.Open(redis.Options{URL: testenv.StartRedis(t).URL(), Timeout: time.Minute, Log: quiet, Clock: clock.Now})
		testenv.Must(t, err)
		defer store.Close()
		postsOnce(t, store, clock)
	})
}

func postsOnce(t *testing.T, store backend.Store, clock *testenv.Clock) {
	var posts []string
	webhook := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, request *http.Request) {
		var n notice
		_ = json.NewDecoder(request.Body).Decode(&n)
		posts = append(posts, fmt.Sprint(n.Rule, " ", n.Entries, " ", n.Action))
	}))
	defer webhook.Close()

	// Two notifiers that see the same calls stand for two replicas.
	options := decision.Options{Store: store, Clock: decision.Clock{Now: clock.Now}}
	var replicas []*Notifier
	for range 2 {
		n := NewNotifier(webhook.URL, store, quiet, func(result string) {
			if result != "sent" {
				t.Errorf("the result is %s, want sent", result)
			}
		})
		replicas = append(replicas, n)
		options.Observers = append(options.Observers, n)
	}
	rules, err := config.Parse([]config.File{{Name: "rules", Data: []byte(notifyingRules)}}, config.RuleOptions{})
	testenv.Must(t, err)
	decider := decision.New(options)
	decider.SetRules(descriptors.Compile(rules, descriptors.Options{}))

	exceed := func(descriptor string) {
		message, err := proto.Marshal(testenv.Call("d", descriptor))
		testenv.Must(t, err)
		for range 5 {
			testenv.Must(t, decider.Decide(t.Context(), &decision.Decision{Message: message}))
		}
		for _, n := range replicas {
			for len(n.queue) > 0 {
				n.send(t.Context(), new(<-n.queue))
			}
		}
	}
	exceed("k=a")
	exceed("k=b")
	clock.Advance(59 * time.Minute)
	exceed("k=a")
	if got := fmt.Sprint(posts); got != "[k map[k:a] deny k map[k:b] deny]" {
		t.Errorf("within the hour the posts are %s", got)
	}
	clock.Advance(time.Minute)
	exceed("k=a")
	if len(posts) != 3 {
		t.Errorf("after the hour there are %d posts, want 3", len(posts))
	}
}
