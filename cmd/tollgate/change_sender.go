package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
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
	// maxStepSize is in bytes. A step can pass it, but by one row at most.
	maxStepSize = 1 << 20
	retryPause  = 200 * time.Millisecond
)

// errWritesLost means that Redis has gone back to a state before steps that it had accepted,
// as it may after a restart or a failover.
var errWritesLost = errors.New("consumers that the import had written have vanished from Redis")

// A changeSender takes a list to the server in steps, and rides out failures on the way.
//
// A step is one request, whose changes are written all together or not at all. The list as a
// whole is not, so an import that fails has written the rows up to some point. A change says
// what a consumer is to be, and not how it is to differ, so any step is safe to send again.
type changeSender struct {
	client *client
	// path is that of the domain's consumers.
	path string
	// unchecked has the server accept plans, limits and groups that do not exist.
	unchecked bool
	// retryFor is how long each request is repeated if it fails.
	retryFor time.Duration
	progress progress

	// reached says that a request has succeeded, so a failure is not due to a wrong address.
	reached bool
	// position is from the answer to the last step. The next step brings it back, so that the
	// server can tell whether Redis still has what was written.
	position string
	// policyLost is what the last step's answer said of Redis having lost records.
	policyLost bool
}

// check gives each row's result, and writes nothing.
func (s *changeSender) check(rows []consumerlist.Row, visit func(consumerlist.Row, adminapi.ChangeResult)) error {
	done := 0
	for done < len(rows) {
		// A dry run depends on no earlier write. This also forgets the position of an attempt
		// whose writes were lost, which the server would go on refusing.
		s.position = ""
		sent, results, err := s.sendStep(context.Background(), rows[done:], true)
		if err != nil {
			return err
		}
		for i, result := range results {
			visit(rows[done+i], result)
		}
		done += sent
		s.progress.show("checked %d of %d rows", done, len(rows))
	}
	return nil
}

// write makes the changes. If it fails or is interrupted, its error says exactly how far it got.
func (s *changeSender) write(rows []consumerlist.Row) error {
	// A signal lets the request in progress finish, so that its outcome is known. A second
	// signal is no longer caught, and ends the program at once.
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	context.AfterFunc(ctx, stop)

	done := 0
	for done < len(rows) {
		if ctx.Err() != nil {
			return fmt.Errorf("interrupted\n%s", describeWritten(rows, done, 0))
		}
		sent, _, err := s.sendStep(ctx, rows[done:], false)
		if isRefusal(err, http.StatusConflict) {
			return errWritesLost
		}
		if err != nil {
			// A step that was refused for good is taken not to have landed. After any other
			// failure, it may be only the answer that was lost.
			doubtful := 0
			if mayBeTemporary(err) {
				doubtful = sent
			}
			return fmt.Errorf("%w\n%s", err, describeWritten(rows, done, doubtful))
		}
		done += sent
		s.progress.show("wrote %d of %d changes", done, len(rows))
	}
	return nil
}

// describeWritten says how many of the first rows were written, and how many of those behind
// them may have been.
func describeWritten(rows []consumerlist.Row, written, doubtful int) string {
	text := fmt.Sprintf("%d of %s written", written, count(len(rows), "change"))
	if written > 0 {
		text += ", " + upTo(rows[written-1])
	}
	if doubtful > 0 {
		text += fmt.Sprintf(". The next %d, %s, were written either all or not at all, and none after them",
			doubtful, upTo(rows[written+doubtful-1]))
	}
	return text + ". Run the import again to finish"
}

// upTo names the last row of some. A removal is in no file, so it has no line to be named by.
func upTo(last consumerlist.Row) string {
	if last.Delete {
		return fmt.Sprintf("up to the removal of %q", last.ID)
	}
	return "up to line " + strconv.Itoa(last.Line)
}

// sendStep sends as many of the first rows as fit one step. It says how many that was even
// if the request fails.
func (s *changeSender) sendStep(
	ctx context.Context, rows []consumerlist.Row, dryRun bool,
) (sent int, results []adminapi.ChangeResult, err error) {
	body, sent, err := encodeStep(rows, s.position)
	if err != nil {
		return 0, nil, err
	}
	path := fmt.Sprintf("%s?dry_run=%v&unchecked=%v", s.path, dryRun, s.unchecked)
	answer, err := askWithRetries[adminapi.ChangeResults](ctx, s, http.MethodPatch, path, body)
	if err != nil {
		return sent, nil, err
	}
	if len(answer.Results) != sent {
		return sent, nil, fmt.Errorf("the server answered for %d of %d rows", len(answer.Results), sent)
	}
	s.position = answer.Position
	s.policyLost = answer.PolicyLost
	return sent, answer.Results, nil
}

// encodeStep returns the JSON of an adminapi.ConsumerChanges with as many of the first rows
// as fit, which is at least one.
func encodeStep(rows []consumerlist.Row, after string) (body []byte, taken int, err error) {
	// Each change is encoded by itself, so that the size is known as the step grows.
	step := struct {
		Changes []json.RawMessage `json:"changes"`
		After   string            `json:"after,omitempty"`
	}{After: after}
	size := 0
	for _, row := range rows {
		change, err := json.Marshal(row.ConsumerChange)
		if err != nil {
			return nil, 0, err
		}
		step.Changes = append(step.Changes, change)
		size += len(change)
		if len(step.Changes) == adminapi.MaxChanges || size >= maxStepSize {
			break
		}
	}
	body, err = json.Marshal(step)
	return body, len(step.Changes), err
}

// mayBeTemporary is false of an error that the same request would meet again.
func mayBeTemporary(err error) bool {
	refusal, refused := errors.AsType[*apiError](err)
	if !refused {
		return true
	}
	return refusal.status >= http.StatusInternalServerError || refusal.status == http.StatusTooManyRequests
}

// askWithRetries is ask for requests that are safe to repeat. The end of the context stops
// the repeating, but never cuts a request short.
func askWithRetries[T any](ctx context.Context, s *changeSender, method, path string, body []byte) (T, error) {
	deadline := time.Now().Add(s.retryFor)
	for {
		answer, err := ask[T](s.client, method, path, body)
		if err == nil {
			s.reached = true
			return answer, nil
		}
		// If nothing has ever succeeded, a wrong address is likelier than an outage, and the
		// user should hear of it at once.
		if !s.reached || !mayBeTemporary(err) {
			return answer, err
		}
		if ctx.Err() != nil || time.Now().After(deadline) {
			return answer, err
		}

		// Any further line is advice to check the address, which is known to be right.
		cause, _, _ := strings.Cut(err.Error(), "\n")
		s.progress.show("trying again: %s", cause)
		time.Sleep(retryPause)
	}
}

// eachItem visits the items on every page of a list.
func eachItem[T any](s *changeSender, path string, visit func(T)) error {
	query := url.Values{"limit": {pageSize}}
	listed := 0
	for {
		page, err := askWithRetries[adminapi.Page[T]](context.Background(), s, http.MethodGet, path+"?"+query.Encode(), nil)
		if err != nil {
			return err
		}
		for _, item := range page.Items {
			visit(item)
		}
		if page.Next == "" {
			return nil
		}
		query.Set("after", page.Next)
		listed += len(page.Items)
		s.progress.show("listed %d stored records", listed)
	}
}
