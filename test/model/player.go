package model

import (
	"cmp"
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
	// warmUp is how long replicas take to count each other and post their counts, on an empty Redis.
	warmUp = 2 * time.Second
	// untilDeploy is how long after a crowd its replica is replaced. No wait ends at so odd a time by itself.
	untilDeploy = 77777 * time.Microsecond
)

// A player does each event to the fleet, tells the ledger of it, and writes it down.
type player struct {
	fleet  Fleet
	ledger *ledger
	fault  *Fault // the first, which ends the run

	began    time.Time
	timeline strings.Builder

	// Until a record's change shows everywhere, calls go to the replica that wrote it.
	// The ledger then needs only one version of each record.
	recordWriter int
	recordShows  time.Time
}

// Play runs a scenario on a fleet that has its Setup and Rules, and returns the
// first fault, or nil. It reads the time from package time, so it must run in the
// same synctest bubble as the fleet.
func Play(s Scenario, fleet Fleet) *Fault {
	fleet.Sleep(warmUp)
	p := &player{
		fleet:  fleet,
		ledger: newLedger(s.Setup, s.rules),
		began:  time.Now(),
	}
	fmt.Fprintf(&p.timeline, "%v, under\n\n%v\n", s.Setup, s.rules)
	for i, step := range s.steps {
		fleet.Sleep(step.wait)
		// Shrinking may have left fewer replicas than the step was drawn for.
		replica := step.replica % s.Replicas
		if p.recordIsSpreading() {
			replica = p.recordWriter
		}
		step.event.play(p, replica)
		if p.fault != nil {
			p.fault.step = i
			p.fault.timeline = p.timeline.String()
			return p.fault
		}
	}
	return nil
}

func (p *player) recordIsSpreading() bool { return time.Now().Before(p.recordShows) }

// awaitSpread lets the last record and the last ban reach every replica.
func (p *player) awaitSpread() {
	p.fleet.Sleep(max(time.Until(p.recordShows), time.Until(p.ledger.bansShow), 0))
}

// log adds a line to the timeline.
func (p *player) log(at time.Time, replica int, format string, args ...any) {
	p.timeline.WriteString(timelineLine(at.Sub(p.began), replica, fmt.Sprintf(format, args...)))
}

func timelineLine(at time.Duration, replica int, text string) string {
	return fmt.Sprintf("%10.6fs  replica %d  %s\n", at.Seconds(), replica+1, text)
}

func (p *player) logExchange(what string, x exchange) {
	p.log(x.sent, x.replica, "%s", x.describe(what))
}

func (x exchange) describe(what string) string {
	var text textBuilder
	fmt.Fprintf(&text, "%s %v -> %v", what, x.Call, x.Answer)
	text.addIf(x.held(), " after %v", x.answered.Sub(x.sent))
	return text.String()
}

// send makes a call by one of the fleet's methods, and times it.
func send(method func(int, Call) Answer, replica int, call Call) exchange {
	x := exchange{Call: call, replica: replica, sent: time.Now()}
	x.Answer = method(replica, call)
	x.answered = time.Now()
	return x
}

func (e callEvent) play(p *player, replica int) {
	// After the response there is no client left to hang up.
	e.call.HangsUp = e.call.HangsUp && !p.ledger.billsAfterResponse(e.call)
	var forecast Forecast
	if e.isForecast() {
		forecast, p.fault = p.forecast(replica, e.call)
	}
	x := send(p.fleet.Call, replica, e.call)
	p.logExchange(fmt.Sprint("call #", e.number), x)
	p.fault = cmp.Or(p.fault, p.ledger.call(e.number, x))
	if p.fault == nil && e.isForecast() {
		p.fault = p.ledger.checkForecast(forecast, x)
	}
}

func (e crowdEvent) play(p *player, replica int) {
	crowd := make([]exchange, len(e.calls))
	var calls sync.WaitGroup
	for i, call := range e.calls {
		if !p.recordIsSpreading() {
			replica = (replica + 1) % p.ledger.Replicas
		}
		to := replica
		calls.Go(func() { crowd[i] = send(p.fleet.Call, to, call) })
		// No time passes, but each call is answered or held before the next is sent.
		p.fleet.Sleep(0)
	}
	deploys := e.deploys && !p.ledger.outage
	var stoppedAt time.Time
	if deploys {
		p.fleet.Sleep(untilDeploy)
		stoppedAt = time.Now()
		p.fleet.Restart(replica)
	}
	calls.Wait()
	for i, x := range crowd {
		crowd[i].released = x.replica == replica && x.answered.Equal(stoppedAt)
		p.logExchange("in a crowd,", x)
	}
	p.fault = p.ledger.crowd(crowd)
	if deploys {
		// The ledger hears of it only now, since the old process answered the crowd.
		p.log(stoppedAt, replica, "restarts")
		p.ledger.restart(replica)
	}
}

func (e resetEvent) play(p *player, replica int) {
	if p.ledger.outage {
		return
	}
	// No charge is then made in the instant of the reset, and so neither before nor after it.
	p.fleet.Sleep(time.Millisecond)
	p.awaitSpread()
	x := send(p.fleet.Reset, replica, e.call)
	p.logExchange("reset", x)
	p.fault = p.ledger.reset(x)
	p.awaitLift()
}

func (liftEvent) play(p *player, replica int) {
	if p.ledger.outage {
		return
	}
	p.awaitSpread()
	p.log(time.Now(), replica, "lifts every ban")
	p.fleet.LiftBans(replica)
	p.ledger.liftBans(time.Now())
	p.awaitLift()
}

// awaitLift lets the end of a ban reach the other replicas, if there are any.
func (p *player) awaitLift() {
	if p.ledger.Replicas > 1 {
		p.fleet.Sleep(banLag)
	}
	p.fleet.Sleep(time.Millisecond)
}

func (e lookEvent) play(p *player, replica int) {
	if p.ledger.outage {
		return
	}
	x := send(p.fleet.Look, replica, e.call)
	p.logExchange("look at", x)
	p.fault = p.ledger.look(x)
}

func (e settleEvent) play(p *player, replica int) {
	call, ok := p.ledger.settlingCall(e, replica)
	if !ok {
		return
	}
	x := send(p.fleet.Call, replica, call)
	p.logExchange(fmt.Sprint("settle #", e.number), x)
	p.fault = p.ledger.settle(e, x)
}

func (e reportedEvent) play(p *player, replica int) {
	x := send(p.fleet.Call, replica, e.call)
	p.logExchange("report", x)
	p.fault = p.ledger.report(x)
}

func (e invoiceEvent) play(p *player, replica int) {
	if p.ledger.outage || !p.ledger.rules.keepsHistory() {
		return
	}
	dates := []string{""}
	if e.byCycle {
		dates = p.ledger.cycleEnds()
	}
	for _, date := range dates {
		rows := p.fleet.Report(replica, date)
		p.log(time.Now(), replica, "has the usage report %s %v", date, rows)
		p.fault = cmp.Or(p.fault, p.ledger.checkReport(date, rows))
	}
}

func (e reloadEvent) play(p *player, replica int) {
	p.log(time.Now(), replica, "and the others reload: %v", e.edit)
	p.ledger.reload(e.edit)
	p.fleet.Reload(p.ledger.rules.String())
}

func (e recordEvent) play(p *player, replica int) {
	if p.ledger.outage {
		return
	}
	p.log(time.Now(), replica, "sets %+v", e.record)
	p.fleet.SetRecord(replica, e.record)
	p.ledger.records[e.record.ID] = e.record
	p.recordWriter = replica
	p.recordShows = time.Now().Add(promisedLag)
}

func (restartEvent) play(p *player, replica int) {
	if p.ledger.outage {
		return
	}
	p.log(time.Now(), replica, "restarts")
	p.fleet.Restart(replica)
	p.ledger.restart(replica)
}

func (e outageEvent) play(p *player, replica int) {
	if !p.ledger.Redis || e.on == p.ledger.outage {
		return
	}
	if e.on {
		p.awaitSpread()
		p.log(time.Now(), replica, "and the others lose Redis")
		p.fleet.SetOutage(true)
		p.ledger.beginOutage(time.Now())
		return
	}
	p.log(time.Now(), replica, "and the others have Redis again")
	p.fleet.SetOutage(false)
	p.fleet.Sleep(recovery)
	p.ledger.endOutage(time.Now())
}

func (wipeEvent) play(p *player, replica int) {
	if !p.ledger.Redis || p.ledger.outage {
		return
	}
	p.awaitSpread()
	// No replica then holds any usage that would outlast the wipe.
	invoiceEvent{}.play(p, replica)
	p.log(time.Now(), replica, "and the others find Redis empty")
	p.fleet.WipeRedis()
	p.ledger.wipe(time.Now())
	p.fleet.Sleep(warmUp)
}
