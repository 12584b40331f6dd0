package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"time"

	"github.com/tollgate-rls/tollgate/internal/adminapi"
)

const (
	stepRetryPause = 200 * time.Millisecond
	// maxSeriesStarts is how often a series is begun, if the store keeps losing what it has written.
	maxSeriesStarts = 3
)

// A series sends a file in steps, each of which is safe to send again.
type series struct {
	client *client
	path   string
	query  url.Values // of every step
	// patience is how long each step is tried, while the server or its store fails.
	patience time.Duration

	// last is the answer to the latest step.
	last adminapi.Step
}

// run has sendAll send every step, and starts it again if the store loses the earlier ones.
func (s *series) run(sendAll func() error) (err error) {
	for range maxSeriesStarts {
		s.last = adminapi.Step{}
		err = sendAll()
		if !isRefusal(err, http.StatusConflict) {
			return err
		}
	}
	return fmt.Errorf("the store lost what had been written, %d times over", maxSeriesStarts)
}

// send sends one step, and says whether more will follow.
func (s *series) send(body []byte, more bool) error {
	query := url.Values{"after": {s.last.Position}, "more": {fmt.Sprint(more)}}
	maps.Copy(query, s.query)
	deadline := time.Now().Add(s.patience)
	for {
		err := s.try(query, body)
		if !s.mayPass(err) || time.Now().After(deadline) {
			return err
		}
		time.Sleep(stepRetryPause)
	}
}

func (s *series) try(query url.Values, body []byte) error {
	ctx, cancel := context.WithTimeout(context.Background(), transferTimeout)
	defer cancel()
	answer, err := s.client.open(ctx, http.MethodPost, s.path+"?"+query.Encode(), body)
	if err != nil {
		return err
	}
	defer answer.Close()
	return json.NewDecoder(answer).Decode(&s.last)
}

// mayPass reports whether an error is worth waiting out.
func (s *series) mayPass(err error) bool {
	if refusal, ok := errors.AsType[*apiError](err); ok {
		return refusal.status >= http.StatusInternalServerError || refusal.status == http.StatusTooManyRequests
	}
	// A server that has never answered is more likely to be at another address.
	return err != nil && s.last.Position != ""
}
