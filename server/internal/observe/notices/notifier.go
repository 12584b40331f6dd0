package notices

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/url"
	"sync"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/internal/bans"
	"github.com/tollgate-rls/tollgate/internal/bounded"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
	"github.com/tollgate-rls/tollgate/server/internal/state/marks"
)

const (
	maxQueuedNotices     = 1024
	maxRememberedNotices = 100_000
	noticeSenders        = 4
	noticeTimeout        = 5 * time.Second
)

// A Notifier is an observer that posts to a webhook when a limit with notify is
// exceeded, off the request path and at most once for a bucket and period.
//
// It gives up delivery for that: a notice is tried once, and is dropped and counted if the
// queue is full, so a slow webhook never holds up a call.
type Notifier struct {
	url     string
	marks   marks.Marks
	log     *slog.Logger
	counted func(result string)

	client http.Client
	queue  chan notice
	// quietUntil spares the store a request for each denial of a bucket.
	quietUntil *otter.Cache[string, time.Time]
}

// A notice is the JSON that the webhook gets.
type notice struct {
	Time        time.Time         `json:"time"`
	Domain      string            `json:"domain"`
	Rule        string            `json:"rule"`
	Limit       string            `json:"limit"`
	Amount      config.Amount     `json:"requests_per_unit"`
	Period      string            `json:"period"`
	Action      string            `json:"action"`
	Reason      string            `json:"reason,omitempty"`
	Entries     map[string]string `json:"entries"`
	BannedUntil time.Time         `json:"banned_until,omitzero"`

	// bucket is empty if no other replica will send the same.
	bucket string
	period time.Duration
}

// NewNotifier returns a Notifier that tells counted whether each notice was
// sent, failed or was dropped. The store lets only one replica send it.
func NewNotifier(webhook string, store backend.Store, log *slog.Logger, counted func(result string)) *Notifier {
	return &Notifier{
		url:     webhook,
		marks:   marks.In(store),
		log:     log,
		counted: counted,
		client: http.Client{
			Timeout:       noticeTimeout,
			CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
		},
		queue:      make(chan notice, maxQueuedNotices),
		quietUntil: bounded.NewCache[string, time.Time](maxRememberedNotices, func() {}),
	}
}

// Observe implements decision.Observer.
func (n *Notifier) Observe(d *decision.Decision) {
	if d.Err != nil {
		return
	}
	for i := range d.Checks {
		c := &d.Checks[i]
		// A ban is announced once, when it is made.
		if c.Result.Denied && c.Limit.OnExceeded.Notify && c.Cause != decision.Banned {
			n.enqueue(d, c)
		}
	}
}

func (n *Notifier) enqueue(d *decision.Decision, c *decision.Check) {
	bucket := string(c.Request.Key)
	until, _ := n.quietUntil.GetIfPresent(bucket)
	if d.Started.Before(until) {
		return
	}
	entries := map[string]string{}
	for _, entry := range d.Subject(c) {
		entries[entry.Key] = entry.Value
	}
	queued := n.offer(notice{
		Time:    d.Started.UTC(),
		Domain:  d.DomainName(),
		Rule:    d.RuleName(c.Item),
		Limit:   c.Limit.Label,
		Amount:  c.Limit.Amount,
		Period:  c.Limit.PeriodName(),
		Action:  c.Outcome(),
		Reason:  c.Reason(),
		Entries: entries,
		bucket:  bucket,
		period:  c.Limit.Period(),
	})
	if queued {
		n.quietUntil.Set(bucket, d.Started.Add(c.Limit.Period()))
	}
}

// offer queues a notice if there is room.
func (n *Notifier) offer(notice notice) (queued bool) {
	select {
	case n.queue <- notice:
		return true
	default:
		n.counted("dropped")
		return false
	}
}

// Banned posts a new ban, if its limit has notify.
func (n *Notifier) Banned(ban *bans.Ban, limit *config.Limit) {
	if !limit.OnExceeded.Notify {
		return
	}
	entries := map[string]string{}
	for _, entry := range ban.Entries {
		entries[entry.Key] = entry.Value
	}
	n.offer(notice{
		Time:        time.UnixMicro(ban.Since).UTC(),
		Domain:      ban.Domain,
		Rule:        ban.Rule,
		Limit:       ban.Limit,
		Amount:      limit.Amount,
		Period:      limit.PeriodName(),
		Action:      config.Deny.String(),
		Reason:      string(descriptors.Banned),
		Entries:     entries,
		BannedUntil: time.UnixMicro(ban.Until).UTC(),
	})
}

// Run sends notices until ctx ends.
func (n *Notifier) Run(ctx context.Context) {
	var senders sync.WaitGroup
	defer senders.Wait()
	for range noticeSenders {
		senders.Go(func() {
			for {
				select {
				case <-ctx.Done():
					return
				case notice := <-n.queue:
					n.send(ctx, &notice)
				}
			}
		})
	}
}

// isFirst reports whether no replica has sent the notice this period.
func (n *Notifier) isFirst(notice *notice) bool {
	first, left := n.marks.ClaimNotice(notice.bucket, notice.period)
	if !first {
		// This replica stays quiet only for the rest of the other's period.
		n.quietUntil.Set(notice.bucket, notice.Time.Add(left))
	}
	return first
}

func (n *Notifier) send(ctx context.Context, notice *notice) {
	if notice.bucket != "" && !n.isFirst(notice) {
		return
	}
	if err := n.post(ctx, notice); err != nil {
		n.counted("failed")
		n.log.Warn("the webhook failed", "rule", notice.Rule, "limit", notice.Limit, "error", err)
		return
	}
	n.counted("sent")
}

func (n *Notifier) post(ctx context.Context, notice *notice) error {
	body, err := json.Marshal(notice)
	if err != nil {
		return err
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, n.url, bytes.NewReader(body))
	if err != nil {
		return err
	}
	request.Header.Set("Content-Type", "application/json")
	response, err := n.client.Do(request)
	if cause, ok := errors.AsType[*url.Error](err); ok {
		// The URL is left out, since it is often the secret.
		return cause.Err
	}
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode >= http.StatusMultipleChoices {
		return fmt.Errorf("it answered %s", response.Status)
	}
	return nil
}
