package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"os/signal"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/tollgate-rls/tollgate/cmd/tollgate/internal/consumerlist"
	"github.com/tollgate-rls/tollgate/internal/adminapi"
)

const (
	maxStepSize      = 1 << 20 // in bytes, which a step passes by one row at most
	progressInterval = 2 * time.Second
	retryPause       = 200 * time.Millisecond
)

var errRewound = errors.New("consumers that the import had written have vanished from Redis")

// A changeSender takes a list to the server in steps, and rides out failures on the way.
type changeSender struct {
	*client
	path      string
	unchecked bool
	patience  time.Duration
	progress  io.Writer

	reached    bool // the server has answered, so a failure is not a wrong address
	position   string
	policyLost bool
	shownAt    time.Time
}

// check gives each row's result, and writes nothing.
func (s *changeSender) check(rows []consumerlist.Row, visit func(consumerlist.Row, adminapi.ChangeResult)) error {
	for done := 0; done < len(rows); {
		s.position = ""
		sent, results, err := s.send(context.Background(), rows[done:], true)
		if err != nil {
			return err
		}
		for i, result := range results {
			visit(rows[done+i], result)
		}
		done += sent
		s.show("checked %d of %d rows", done, len(rows))
	}
	return nil
}

// write says exactly how far it got if it fails, or is interrupted.
func (s *changeSender) write(rows []consumerlist.Row) error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	context.AfterFunc(ctx, stop) // a second signal ends the program at once
	for done := 0; done < len(rows); {
		if ctx.Err() != nil {
			return fmt.Errorf("interrupted\n%s", account(rows, done, 0))
		}
		sent, _, err := s.send(ctx, rows[done:], false)
		switch {
		case isRefusal(err, http.StatusConflict):
			return errRewound
		case err != nil && !mayPass(err):
			return fmt.Errorf("%w\n%s", err, account(rows, done, 0))
		case err != nil:
			return fmt.Errorf("%w\n%s", err, account(rows, done, sent))
		}
		done += sent
		s.show("wrote %d of %d changes", done, len(rows))
	}
	return nil
}

// account describes the first rows, which were written, and those behind them that may have been.
func account(rows []consumerlist.Row, written, doubtful int) string {
	upTo := func(end int) string {
		if last := rows[end-1]; !last.Delete {
			return "up to line " + strconv.Itoa(last.Line)
		}
		return fmt.Sprintf("up to the removal of %q", rows[end-1].ID)
	}
	text := fmt.Sprintf("%d of %s written", written, count(len(rows), "change"))
	if written > 0 {
		text += ", " + upTo(written)
	}
	if doubtful > 0 {
		text += fmt.Sprintf(". The next %d, %s, were written either all or not at all, and none after them", doubtful, upTo(written+doubtful))
	}
	return text + ". Run the import again to finish"
}

// send takes as many rows as fit a step.
func (s *changeSender) send(ctx context.Context, rows []consumerlist.Row, dryRun bool) (sent int, _ []adminapi.ChangeResult, _ error) {
	step := struct {
		Changes []json.RawMessage `json:"changes"`
		After   string            `json:"after,omitempty"`
	}{After: s.position}
	for size := 0; sent < min(len(rows), adminapi.MaxChanges) && size < maxStepSize; sent++ {
		change, err := json.Marshal(rows[sent].ConsumerChange)
		if err != nil {
			return 0, nil, err
		}
		step.Changes, size = append(step.Changes, change), size+len(change)
	}
	body, err := json.Marshal(step)
	if err != nil {
		return 0, nil, err
	}
	path := fmt.Sprintf("%s?dry_run=%v&unchecked=%v", s.path, dryRun, s.unchecked)
	answer, err := askPatiently[adminapi.ChangeResults](ctx, s, http.MethodPatch, path, body)
	if err == nil && len(answer.Results) != sent {
		err = fmt.Errorf("the server answered for %d of %d rows", len(answer.Results), sent)
	}
	if err == nil {
		s.position, s.policyLost = answer.Position, answer.PolicyLost
	}
	return sent, answer.Results, err
}

// mayPass is false of an error that the same request would meet again.
func mayPass(err error) bool {
	refusal, refused := errors.AsType[*apiError](err)
	return !refused || refusal.status >= http.StatusInternalServerError || refusal.status == http.StatusTooManyRequests
}

// askPatiently is for requests that are safe to repeat.
func askPatiently[T any](ctx context.Context, s *changeSender, method, path string, body []byte) (T, error) {
	for deadline := time.Now().Add(s.patience); ; time.Sleep(retryPause) {
		answer, err := ask[T](s.client, method, path, body)
		s.reached = s.reached || err == nil
		if err == nil || !s.reached || !mayPass(err) || ctx.Err() != nil || time.Now().After(deadline) {
			return answer, err
		}
		cause, _, _ := strings.Cut(err.Error(), "\n")
		s.show("trying again: %s", cause)
	}
}

// eachItem visits every page of a list.
func eachItem[T any](s *changeSender, path string, visit func(T)) error {
	for query, listed := (url.Values{"limit": {"1000"}}), 0; ; {
		page, err := askPatiently[adminapi.Page[T]](context.Background(), s, http.MethodGet, path+"?"+query.Encode(), nil)
		for _, item := range page.Items {
			visit(item)
		}
		if listed += len(page.Items); err != nil || page.Next == "" {
			return err
		}
		query.Set("after", page.Next)
		s.show("listed %d stored records", listed)
	}
}

// show keeps quiet during a short import.
func (s *changeSender) show(format string, args ...any) {
	if s.shownAt.IsZero() {
		s.shownAt = time.Now()
	} else if time.Since(s.shownAt) >= progressInterval {
		fmt.Fprintf(s.progress, format+"\n", args...)
		s.shownAt = time.Now()
	}
}
