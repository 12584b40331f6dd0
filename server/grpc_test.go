package server

import (
	"context"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/tollgate-rls/tollgate/backend/memory"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
	"github.com/tollgate-rls/tollgate/server/internal/transport/framed"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

func TestAPanicFailsOneCallAndLeavesItsBucketUsable(t *testing.T) {
	broken := false
	settings := config.DefaultSettings()
	settings.AdminAddr, settings.Tracing.On = "", false
	rules, err := config.Parse([]config.File{{Data: []byte("domain: d\ndescriptors: [{key: k, rate_limit: {unit: day, requests_per_unit: 9}}]")}}, settings.RuleOptions)
	testenv.Must(t, err)
	r := newReplica(settings, slog.New(slog.DiscardHandler), realClock)
	t.Cleanup(func() { testenv.Must(t, r.stop()) })
	testenv.Must(t, r.start(rules, nil))
	// The store reads its clock while it holds the bucket's lock.
	store := memory.New(10, func() time.Time {
		if broken {
			panic("a bug")
		}
		return time.Now()
	})
	options := r.decider.Options
	options.Store = store
	decider := decision.New(options)
	decider.SetRules(r.decider.Rules())
	calls := newService(r.environment, decider, nil)

	for _, want := range []struct {
		broken bool
		code   codes.Code
		status int
	}{{true, codes.Internal, 500}, {false, codes.OK, 200}} {
		broken = want.broken
		_, err := calls.Description().Methods[0].Handler(nil, context.Background(), func(into any) (err error) {
			into.(*decision.Decision).Message, err = proto.Marshal(testenv.Call("d", "k="))
			return err
		}, nil)
		reply := httptest.NewRecorder()
		r.listeners.guardHTTP(r.listeners.publicRoutes(calls, nil)).ServeHTTP(reply, httptest.NewRequest(http.MethodPost, "/json",
			strings.NewReader(`{"domain": "d", "descriptors": [{"entries": [{"key": "k"}]}]}`)))
		call := new(framed.Call)
		call.Message, _ = proto.Marshal(testenv.Call("d", "k="))
		if calls.FramedHandler()(call); (len(call.Answer) == 0) != broken {
			t.Errorf("the framed transport answered %q", call.Answer)
		}
		if status.Code(err) != want.code || reply.Code != want.status {
			t.Errorf("got %v and %d, want %+v", err, reply.Code, want)
		}
	}
	if grpc, http := r.metrics.Panics.Count("grpc"), r.metrics.Panics.Count("http"); grpc != 2 || http != 1 {
		t.Errorf("%d and %d panics were counted", grpc, http)
	}
}
