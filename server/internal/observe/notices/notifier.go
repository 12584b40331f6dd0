package notices

import (
	"crypto/rand"
	"encoding/json"
	"log/slog"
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
	maxRememberedNotices = 100_000
	// stopGrace is how long a stopping replica goes on delivering.
	stopGrace = 8 * time.Second
	// trustFor is how long a replica takes it that another has posted a notice. After that it
	// asks again, since the other may have given the notice up.
	trustFor = time.Minute

	idPrefix = "msg_"
)

// The types of post.
const (
	exceededType  = "limit.exceeded"
	bannedType    = "limit.banned"
	thresholdType = "limit.threshold"
)

// A Notifier is an observer that posts to a webhook when a limit with notify is
// exceeded, off the request path and once for a bucket and period.
//
// A notice is dropped and counted if its rule has too many waiting, so a slow webhook never
// holds up a call. The bucket's next denial then makes it again.
type Notifier struct {
	outbox *outbox
	marks  marks.Marks
	// quietUntil spares the store a request for each denial of a bucket.
	quietUntil *otter.Cache[string, time.Time]
}

// A notice is the JSON that the webhook gets for a limit that is exceeded, or a ban.
type notice struct {
	ID          string            `json:"id"`
	Type        string            `json:"type"`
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
}

// NewNotifier returns a Notifier that tells counted of each notice that is sent, retried,
// given up or dropped. The store lets only one replica send it.
func NewNotifier(webhook *Webhook, store backend.Store, log *slog.Logger, counted func(result string)) *Notifier {
	return &Notifier{
		outbox:     newOutbox(webhook, log, counted),
		marks:      marks.In(store),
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
			n.exceeded(d, c)
		}
	}
}

func (n *Notifier) exceeded(d *decision.Decision, c *decision.Check) {
	bucket := string(c.Request.Key)
	now := d.Started
	until, _ := n.quietUntil.GetIfPresent(bucket)
	if now.Before(until) {
		return
	}
	from := source{domain: d.DomainName(), rule: d.RuleName(c.Item), kind: exceededType}
	if !n.outbox.hasRoom(from) {
		n.outbox.counted(dropped)
		return
	}
	entries := map[string]string{}
	for _, entry := range d.Subject(c) {
		entries[entry.Key] = entry.Value
	}
	p := newPost(from, &notice{
		Time:    now.UTC(),
		Limit:   c.Limit.Label,
		Amount:  c.Limit.Amount,
		Period:  c.Limit.PeriodName(),
		Action:  c.Outcome(),
		Reason:  c.Reason(),
		Entries: entries,
	})

	period := c.Limit.Period()
	p.claim = func() bool {
		first, left := n.marks.ClaimNotice(bucket, period)
		if !first {
			n.quietUntil.Set(bucket, now.Add(min(left, trustFor)))
		}
		return first
	}
	p.done = func(delivered bool) {
		// Only a stop leaves it to others. Otherwise a webhook that is gone would be tried at every denial.
		if !delivered && n.outbox.isStopping() {
			n.marks.ReleaseNotice(bucket, period)
		}
	}
	n.quietUntil.Set(bucket, now.Add(period))
	n.outbox.add(p)
}

// Banned posts a new ban, if its limit has notify.
func (n *Notifier) Banned(ban *bans.Ban, limit *config.Limit) {
	if !limit.OnExceeded.Notify {
		return
	}
	from := source{domain: ban.Domain, rule: ban.Rule, kind: bannedType}
	if !n.outbox.hasRoom(from) {
		n.outbox.counted(dropped)
		return
	}
	entries := map[string]string{}
	for _, entry := range ban.Entries {
		entries[entry.Key] = entry.Value
	}
	n.outbox.add(newPost(from, &notice{
		Time:        time.UnixMicro(ban.Since).UTC(),
		Limit:       ban.Limit,
		Amount:      limit.Amount,
		Period:      limit.PeriodName(),
		Action:      config.Deny.String(),
		Reason:      string(descriptors.Banned),
		Entries:     entries,
		BannedUntil: time.UnixMicro(ban.Until).UTC(),
	}))
}

// newPost gives a notice its id and source.
func newPost(from source, n *notice) *post {
	n.ID = idPrefix + rand.Text()
	n.Type = from.kind
	n.Domain = from.domain
	n.Rule = from.rule
	body, _ := json.Marshal(n) // It holds nothing that JSON cannot.
	return &post{source: from, id: n.ID, body: body}
}

// Drain delivers what is waiting, for a few seconds at most. No notice is taken after it.
func (n *Notifier) Drain() { n.outbox.drain(stopGrace) }
