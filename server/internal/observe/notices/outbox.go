package notices

import (
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"net/http"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tollgate-rls/tollgate/internal/bounded"
)

const (
	// Once the outbox holds maxPosts, it takes more only from a source that has under surePosts.
	maxPosts  = 10_000
	surePosts = 256

	// Neither one source nor the retries can take up all the senders.
	maxSenders       = 32
	maxSourceSenders = 24
	maxRetrySenders  = 16

	firstBackoff   = time.Second
	longestBackoff = 5 * time.Minute
	// retryFor is how long after its first attempt a post may have its last.
	retryFor = time.Hour
	// triesAtStop is the number of attempts after which a stopping replica does not retry.
	triesAtStop = 3

	warnInterval = 5 * time.Second
)

// What became of a post, or of one attempt, as the metric has it.
const (
	sent    = "sent"
	retried = "retried"
	failed  = "failed"
	dropped = "dropped"
)

// A source is where posts come from, for sharing out room and turns. The rules bound their number.
type source struct{ domain, rule, kind string }

// A post is one notice on its way.
type post struct {
	source source
	id     string
	body   []byte
	// claim, if set, is asked before the first attempt whether this replica is the one to send.
	claim func() bool
	// done, if set, is told how a post ended, unless it was never claimed.
	done func(delivered bool)

	tries    int
	firstTry time.Time
}

// A lane holds the posts of one source that are ready for an attempt.
type lane struct {
	source       source
	fresh, again []*post
	// held also counts the posts that are being sent, or are waiting to be retried.
	held    int
	sending int
}

// An outbox delivers posts at least once, for as long as retryFor, and never holds up whoever
// offers one. Sources take turns, and a post that waits to be retried takes up no sender.
//
// It is only in memory. A post that it gives up is told so, and can then leave itself to be
// made again by any replica.
type outbox struct {
	webhook *Webhook
	log     *slog.Logger
	counted func(result string)

	// attempts is the context of each one, and ends when the grace at a stop is over.
	attempts context.Context
	cutOff   context.CancelFunc
	// unfinished counts the posts that are held.
	unfinished sync.WaitGroup

	warnFull, warnRetry, warnLost bounded.Sometimes

	mu sync.Mutex
	// turns has each source that holds a post, with the next to be served first.
	turns    []*lane
	lanes    map[source]*lane
	waiting  map[*post]*time.Timer
	held     int
	sending  int
	retrying int
	stopping bool
}

func newOutbox(webhook *Webhook, log *slog.Logger, counted func(result string)) *outbox {
	o := &outbox{webhook: webhook, log: log, counted: counted, lanes: map[source]*lane{}, waiting: map[*post]*time.Timer{}}
	o.attempts, o.cutOff = context.WithCancel(context.Background())
	return o
}

// hasRoom reports whether a post from a source would be taken now, and logs it if not.
func (o *outbox) hasRoom(from source) bool {
	o.mu.Lock()
	l := o.lanes[from]
	isFull := o.held >= maxPosts && l != nil && l.held >= surePosts
	o.mu.Unlock()
	if isFull && o.warnFull.IsDue(time.Now(), warnInterval) {
		o.log.Warn("too many notices are waiting for the webhook, so this rule's are turned away",
			"domain", from.domain, "rule", from.rule, "bound", maxPosts)
	}
	return !isFull
}

// add takes a post for which hasRoom has just said yes.
func (o *outbox) add(p *post) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.stopping {
		// Only a call that has outlasted the listeners can come this late.
		o.counted(dropped)
		return
	}
	l := o.lanes[p.source]
	if l == nil {
		l = &lane{source: p.source}
		o.lanes[p.source] = l
		o.turns = slices.Insert(o.turns, 0, l)
	}
	l.fresh = append(l.fresh, p)
	l.held++
	o.held++
	o.unfinished.Add(1)
	o.startAttempts()
}

// startAttempts puts every free sender to work. The lock must be held.
func (o *outbox) startAttempts() {
	for o.sending < maxSenders {
		turn := slices.IndexFunc(o.turns, o.isReady)
		if turn < 0 {
			return
		}
		l := o.turns[turn]
		o.turns = append(slices.Delete(o.turns, turn, turn+1), l)

		queue := &l.fresh
		if o.mayRetry(l) {
			queue = &l.again
			o.retrying++
		}
		p := (*queue)[0]
		(*queue)[0] = nil
		*queue = (*queue)[1:]
		l.sending++
		o.sending++
		go o.attempt(l, p)
	}
}

func (o *outbox) mayRetry(l *lane) bool { return len(l.again) > 0 && o.retrying < maxRetrySenders }

func (o *outbox) isReady(l *lane) bool {
	return l.sending < maxSourceSenders && (len(l.fresh) > 0 || o.mayRetry(l))
}

// attempt sends a post once, and then frees its sender.
func (o *outbox) attempt(l *lane, p *post) {
	isRetry := p.tries > 0
	wait, again := o.send(p)

	o.mu.Lock()
	defer o.mu.Unlock()
	l.sending--
	o.sending--
	if isRetry {
		o.retrying--
	}
	if again {
		o.retryAfter(l, p, wait)
	} else {
		o.forget(l)
	}
	o.startAttempts()
}

// send reports whether to try the post again, and after how long.
func (o *outbox) send(p *post) (wait time.Duration, again bool) {
	if p.tries == 0 {
		if p.claim != nil && !p.claim() {
			return 0, false
		}
		p.firstTry = time.Now()
	}
	p.tries++
	err := o.webhook.post(o.attempts, p.id, p.body)
	if err == nil {
		p.end(true)
		o.counted(sent)
		return 0, false
	}

	wait, again = o.backoff(p, err)
	if !again {
		o.giveUp(p, err)
		return 0, false
	}
	o.counted(retried)
	if o.warnRetry.IsDue(time.Now(), warnInterval) {
		o.log.Warn("the webhook failed, and the notice will be retried", "id", p.id, "rule", p.source.rule, "error", err)
	}
	return wait, true
}

// backoff returns the wait after a failed attempt, or false if it was the last.
func (o *outbox) backoff(p *post, cause error) (wait time.Duration, again bool) {
	refusal, wasRefused := errors.AsType[*refusalError](cause)
	if wasRefused && refusal.status == http.StatusGone {
		return 0, false
	}
	if o.isStopping() {
		return firstBackoff, p.tries < triesAtStop && o.attempts.Err() == nil
	}

	const mostDoublings = 16
	wait = firstBackoff << min(p.tries-1, mostDoublings)
	// The first retry comes soon whatever the webhook asks.
	if wasRefused && p.tries > 1 {
		wait = max(wait, refusal.retryAfter)
	}
	wait = min(wait, longestBackoff)
	// Posts that failed together must not all come back together.
	wait += rand.N(wait / 4)
	return wait, time.Since(p.firstTry)+wait <= retryFor
}

func (o *outbox) giveUp(p *post, cause error) {
	p.end(false)
	o.counted(failed)
	if o.warnLost.IsDue(time.Now(), warnInterval) {
		o.log.Error("a notice was not delivered", "id", p.id, "domain", p.source.domain, "rule", p.source.rule,
			"attempts", p.tries, "error", cause)
	}
}

func (p *post) end(delivered bool) {
	isOurs := p.claim == nil || p.tries > 0
	if p.done != nil && isOurs {
		p.done(delivered)
	}
}

// retryAfter puts a post back in its lane after a wait. The lock must be held.
func (o *outbox) retryAfter(l *lane, p *post, wait time.Duration) {
	if o.stopping {
		wait = min(wait, firstBackoff)
	}
	o.waiting[p] = time.AfterFunc(wait, func() {
		o.mu.Lock()
		defer o.mu.Unlock()
		delete(o.waiting, p)
		l.again = append(l.again, p)
		o.startAttempts()
	})
}

// forget takes a post that has ended off the counts. The lock must be held.
func (o *outbox) forget(l *lane) {
	l.held--
	o.held--
	if l.held == 0 {
		delete(o.lanes, l.source)
		o.turns = slices.DeleteFunc(o.turns, func(other *lane) bool { return other == l })
	}
	o.unfinished.Done()
}

func (o *outbox) isStopping() bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.stopping
}

// drain tries what is held without further backoff, and gives up what is left after the grace.
func (o *outbox) drain(grace time.Duration) {
	o.mu.Lock()
	o.stopping = true
	for _, timer := range o.waiting {
		if timer.Stop() {
			timer.Reset(0)
		}
	}
	o.mu.Unlock()

	deadline := time.AfterFunc(grace, o.abandon)
	o.unfinished.Wait()
	deadline.Stop()
	o.cutOff()
}

var errStopping = errors.New("the server is stopping")

// abandon ends the attempts in progress, and gives up the posts that are in line.
func (o *outbox) abandon() {
	left := map[*post]*lane{}
	o.mu.Lock()
	for _, l := range o.turns {
		for _, p := range slices.Concat(l.fresh, l.again) {
			left[p] = l
		}
		l.fresh = nil
		l.again = nil
	}
	o.mu.Unlock()
	o.cutOff()

	// Giving one up may take a trip to the store.
	var group errgroup.Group
	group.SetLimit(maxSenders)
	for p, l := range left {
		group.Go(func() error {
			o.giveUp(p, errStopping)
			o.mu.Lock()
			defer o.mu.Unlock()
			o.forget(l)
			return nil
		})
	}
	_ = group.Wait()
}
