package model

import (
	"fmt"
	"strings"
	"sync"
	"time"
)

const (
	// promisedLag is how soon a plan change or a learned weight shows on every replica.
	promisedLag = time.Second
	// recovery is how long replicas take to notice that Redis is back.
	recovery = 300 * time.Millisecond
)

// A Fault is an answer that breaks a promise.
type Fault struct {
	// Kind is the same for faults that are alike, and Detail has the figures.
	Kind, Detail string
	step         int
	story        string
}

func faultf(kind, format string, args ...any) *Fault {
	return &Fault{Kind: kind, Detail: fmt.Sprintf(format, args...)}
}

// String gives the rules and the timeline up to the fault.
func (f *Fault) String() string { return f.story + "\n" + f.Kind + ": " + f.Detail }

// A player tells the fleet and the ledger of each event.
type player struct {
	fleet  Fleet
	ledger *ledger
	fault  *Fault

	began time.Time
	story strings.Builder
	// Until a record's change shows everywhere, calls go to the replica that took it.
	recordTaker int
	recordShows time.Time
}

// Play runs a scenario on a fleet that has its Setup and Rules, and returns the
// first fault, or nil.
func Play(s Scenario, fleet Fleet) *Fault {
	fleet.Sleep(2 * time.Second) // for the replicas to count each other
	p := &player{fleet: fleet, ledger: newLedger(s.Setup, s.rules), began: time.Now()}
	fmt.Fprintf(&p.story, "%v, under\n\n%v\n", s.Setup, s.rules)
	for i, step := range s.steps {
		fleet.Sleep(step.wait)
		replica := step.replica % s.Replicas
		if time.Now().Before(p.recordShows) {
			replica = p.recordTaker
		}
		if step.event.play(p, replica); p.fault != nil {
			p.fault.step, p.fault.story = i, p.story.String()
			break
		}
	}
	return p.fault
}

func (p *player) tell(at time.Time, replica int, format string, args ...any) {
	fmt.Fprintf(&p.story, "%10.6fs  replica %d  %s\n", at.Sub(p.began).Seconds(), replica+1, fmt.Sprintf(format, args...))
}

func (p *player) exchange(replica int, call Call, send func(int, Call) Answer) exchange {
	sent := time.Now()
	answer := send(replica, call)
	return exchange{call, answer, replica, sent, time.Now()}
}

func (p *player) tellOf(what string, x exchange) {
	var held phrase
	held.addIf(x.held(), " after %v", x.answered.Sub(x.sent))
	p.tell(x.sent, x.replica, "%s %v -> %v%s", what, x.Call, x.Answer, held.String())
}

func (e callEvent) play(p *player, replica int) {
	x := p.exchange(replica, e.call, p.fleet.Call)
	p.tellOf(fmt.Sprint("call #", e.number), x)
	p.fault = p.ledger.call(e.number, x)
}

func (e crowdEvent) play(p *player, replica int) {
	crowd := make([]exchange, len(e.calls))
	var calls sync.WaitGroup
	for i, call := range e.calls {
		if !time.Now().Before(p.recordShows) {
			replica = (replica + 1) % p.ledger.Replicas
		}
		to := replica
		calls.Go(func() { crowd[i] = p.exchange(to, call, p.fleet.Call) })
		p.fleet.Sleep(0)
	}
	calls.Wait()
	for _, x := range crowd {
		p.tellOf("in a crowd,", x)
	}
	p.fault = p.ledger.crowd(crowd)
}

func (e lookEvent) play(p *player, replica int) {
	if !p.ledger.outage {
		x := p.exchange(replica, e.call, p.fleet.Look)
		p.tellOf("look at", x)
		p.fault = p.ledger.look(x)
	}
}

func (e settleEvent) play(p *player, replica int) {
	if call, ok := p.ledger.settlingCall(e); ok {
		x := p.exchange(replica, call, p.fleet.Call)
		p.tellOf(fmt.Sprint("settle #", e.number), x)
		p.fault = p.ledger.settle(e, x)
	}
}

func (e freeEvent) play(p *player, replica int) {
	if d, ok := p.ledger.freeingDescriptor(e.number); ok {
		x := p.exchange(replica, Call{[]Descriptor{d}, time.Second}, p.fleet.Call)
		p.tellOf(fmt.Sprint("free #", e.number), x)
		if p.ledger.free(e.number); x.Err != nil || x.Denied || x.held() {
			p.fault = faultf("B: a settlement is refused", "it should pass at once")
		}
	}
}

func (e reloadEvent) play(p *player, replica int) {
	p.tell(time.Now(), replica, "and the others reload: %v", e.edit)
	if p.ledger.outage && !p.ledger.rules.hasBans() {
		p.ledger.doubtBans()
	}
	p.ledger.rules = p.ledger.rules.edited(e.edit)
	p.fleet.Reload(p.ledger.rules.String())
}

func (e recordEvent) play(p *player, replica int) {
	if !p.ledger.outage {
		p.tell(time.Now(), replica, "sets %+v", e.record)
		p.fleet.SetRecord(replica, e.record)
		p.ledger.records[e.record.ID] = e.record
		p.recordTaker, p.recordShows = replica, time.Now().Add(promisedLag)
	}
}

func (restartEvent) play(p *player, replica int) {
	if !p.ledger.outage {
		p.tell(time.Now(), replica, "restarts")
		p.fleet.Restart(replica)
		p.ledger.restart(replica)
	}
}

func (e outageEvent) play(p *player, replica int) {
	switch {
	case !p.ledger.Redis || e.on == p.ledger.outage:
	case e.on:
		p.awaitNews()
		p.tell(time.Now(), replica, "and the others lose Redis")
		p.fleet.SetOutage(true)
		p.ledger.beginOutage(time.Now())
	default:
		p.tell(time.Now(), replica, "and the others have Redis again")
		p.fleet.SetOutage(false)
		p.fleet.Sleep(recovery)
		p.ledger.endOutage(time.Now())
	}
}

func (wipeEvent) play(p *player, replica int) {
	if p.ledger.Redis && !p.ledger.outage {
		p.awaitNews()
		p.tell(time.Now(), replica, "and the others find Redis empty")
		p.fleet.WipeRedis()
		p.ledger.wipe(time.Now())
		p.fleet.Sleep(2 * time.Second) // for the replicas to post their counts again
	}
}

// awaitNews lets the last record and the last ban reach every replica.
func (p *player) awaitNews() {
	p.fleet.Sleep(max(time.Until(p.recordShows), time.Until(p.ledger.bansShow), 0))
}
