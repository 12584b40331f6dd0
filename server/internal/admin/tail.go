package admin

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/tollgate-rls/tollgate/internal/adminapi"
	"github.com/tollgate-rls/tollgate/server/internal/observe/tail"
)

const (
	// tailPatience is how long a watcher may leave a line unread.
	tailPatience = 30 * time.Second
	// stoppingPatience is the same once the server is stopping, which a tail must not hold up.
	stoppingPatience = 100 * time.Millisecond
	// tailPulse is how often a quiet stream shows that it is alive, which also keeps proxies from closing it.
	tailPulse       = 2 * time.Second
	maxEntryChoices = 8
)

func readChoice(query url.Values) (c tail.Choice, err error) {
	c.Domain = query.Get("domain")
	c.Rate, err = numberOr(query.Get("rate"), adminapi.DefaultTailRate)
	if err != nil || c.Rate < 1 || c.Rate > adminapi.MaxTailRate {
		return c, invalid("rate must be from 1 to %d calls a second", adminapi.MaxTailRate)
	}
	c.WithValues = query.Get("reveal") == "true"
	if len(query["entry"]) > maxEntryChoices {
		return c, invalid("entry may be given at most %d times", maxEntryChoices)
	}
	for _, text := range query["entry"] {
		key, value, hasValue := strings.Cut(text, "=")
		if key == "" {
			return c, invalid("entry must be a key, or key=value")
		}
		c.Entries = append(c.Entries, tail.EntryChoice{Key: key, Value: value, HasValue: hasValue})
	}
	for _, result := range query["result"] {
		if !slices.Contains(adminapi.TailResults, result) {
			return c, invalid("unknown result %.40q; expected one of %s", result, strings.Join(adminapi.TailResults, ", "))
		}
		if !slices.Contains(c.Results, result) {
			c.Results = append(c.Results, result)
		}
	}
	return c, nil
}

// tail streams a line of JSON for each call, until either end has had enough.
func (a *api) tail(w http.ResponseWriter, r *http.Request) error {
	choice, err := readChoice(r.URL.Query())
	if err != nil {
		return err
	}
	watcher, err := a.Tail.Watch(choice)
	if errors.Is(err, tail.ErrCrowded) {
		return refuse(http.StatusTooManyRequests, "%v", err)
	}
	if err != nil {
		return err
	}
	defer a.Tail.Leave(watcher)

	w.Header().Set("Content-Type", "application/x-ndjson")
	w.Header().Set("X-Accel-Buffering", "no") // or nginx would hold lines back
	// The stream's deadlines must not pass to another request.
	w.Header().Set("Connection", "close")
	if r.Method == http.MethodHead {
		return nil
	}
	if choice.WithValues {
		a.Log.Info("a tail shows descriptor values", "from", r.RemoteAddr)
	}
	stream := tailStream{
		encoder:    json.NewEncoder(w),
		controller: http.NewResponseController(w),
		watcher:    watcher,
	}
	// This frees a write that is stuck on a watcher who has stopped reading.
	cancelHurry := context.AfterFunc(watcher.Open, stream.hurry)
	defer cancelHurry()
	stream.run(r.Context(), a.Reporter.Health().Replica, func() bool { return a.stillAllowed(r) })
	return nil
}

type tailStream struct {
	encoder    *json.Encoder
	controller *http.ResponseController
	watcher    *tail.Watcher
}

func (s tailStream) run(ctx context.Context, replica string, stillAllowed func() bool) {
	pulse := time.NewTicker(tailPulse)
	defer pulse.Stop()
	event := adminapi.TailEvent{Replica: replica}
	for {
		if err := s.send(event); err != nil {
			return // the watcher has gone, or has stopped reading
		}
		if event.End != "" {
			return
		}
		event = adminapi.TailEvent{}
		select {
		case event.Call = <-s.watcher.Calls:
		case <-pulse.C:
			// A stream can outlast the token that opened it.
			if !stillAllowed() {
				event.End = "the admin token has changed"
			}
		case <-s.watcher.Open.Done():
			event.End = tail.ErrStopping.Error()
		case <-ctx.Done():
			return
		}
		event.Skipped = s.watcher.Skipped()
	}
}

func (s tailStream) send(event adminapi.TailEvent) error {
	_ = s.controller.SetWriteDeadline(time.Now().Add(tailPatience))
	// This is checked second, since the line above may just have undone a hurry.
	if s.watcher.Open.Err() != nil {
		s.hurry()
	}
	if err := s.encoder.Encode(event); err != nil {
		return err
	}
	return s.controller.Flush()
}

func (s tailStream) hurry() { _ = s.controller.SetWriteDeadline(time.Now().Add(stoppingPatience)) }
