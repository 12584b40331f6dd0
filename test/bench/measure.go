package main

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"time"

	"slices"
	"strconv"

	"github.com/tollgate-rls/tollgate/test/internal/load"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

// historyFlushInterval is how often the service writes its usage history.
const historyFlushInterval = 8 * time.Second

// The columns of a table, which index figures, headings and formats. CPU time is for one call.
const (
	totalCPU = iota // the subject's and Redis's
	redisCPU
	callRate
	medianLatency
	p99Latency
	worstLatency
	failedPercent
	peakMemory
	envoyCPU
	columnCount
)

// figures are the results of one run.
type figures [columnCount]float64

var (
	headings = [...]string{"CPU µs", "of it Redis", "calls/s", "p50 ms", "p99 ms", "worst ms", "failed %", "peak MB", "Envoy's CPU µs"}
	formats  = [...]string{"%.1f", "%.1f", "%.0f", "%.2f", "%.2f", "%.0f", "%.2f", "%.0f", "%.0f"}
)

const (
	warmUpTime = 500 * time.Millisecond
	// reloadTime is long enough to see a reload of the largest rule file through.
	reloadTime = 8 * time.Second
)

// A trial is one run of a workload on a subject, and the processes that were started for it.
type trial struct {
	workload workload
	subject  subject
	at       site

	total load.Result // of its turns so far

	server process
	// These three are zero unless the workload or the subject needs them.
	redis   redisServers
	farAway net.Listener // the relay that delays Redis's replies
	proxy   *envoy
}

// turnLength is short, so that a change in the machine's speed falls on all subjects alike.
const turnLength = 100 * time.Millisecond

// measure starts some subjects afresh, and runs a workload on each once. If there are several,
// they take turns.
func measure(w workload, subjects []subject, bin string) ([]figures, error) {
	var trials []*trial
	for i, s := range subjects {
		t := &trial{workload: w, subject: s, at: site{bin: bin, root: filepath.Join(bin, "site"+strconv.Itoa(i))}}
		defer t.stop()
		if err := t.start(); err != nil {
			return nil, fmt.Errorf("%s: %w", s.name, err)
		}
		trials = append(trials, t)
	}
	for _, t := range trials {
		if err := t.warmUp(); err != nil {
			return nil, fmt.Errorf("%s: %w", t.subject.name, err)
		}
	}

	// What a subject does between its turns, such as expiring keys, is part of its cost.
	before := make([]cpuTimes, len(trials))
	for i, t := range trials {
		before[i] = t.cpu()
	}
	turn := w.length()
	if len(trials) > 1 {
		turn = turnLength
	}
	for range w.length() / turn {
		for _, t := range trials {
			if err := t.takeTurn(turn); err != nil {
				return nil, fmt.Errorf("%s: %w", t.subject.name, err)
			}
		}
	}
	all := make([]figures, len(trials))
	for i, t := range trials {
		slices.Sort(t.total.Latencies)
		all[i] = t.figuresOf(t.total, t.cpu().since(before[i]))
	}
	return all, nil
}

func (t *trial) start() error {
	err := errors.Join(
		freePorts(&t.at.grpc, &t.at.http, &t.at.admin),
		os.MkdirAll(filepath.Dir(t.at.rulesFile()), 0o700),
		t.writeRules(""),
	)
	if err != nil {
		return err
	}
	if t.subject.usesRedis {
		if err := t.startRedis(); err != nil {
			return err
		}
	}
	t.server, err = start(t.subject.command(t.at), t.at.grpc)
	if err != nil {
		return err
	}
	if err := prepare(t.workload, t.subject, t.at); err != nil {
		return err
	}
	if t.workload.viaEnvoy {
		t.proxy, err = startEnvoy(t.workload, t.at, t.subject.name != noFilterName)
	}
	return err
}

func (t *trial) writeRules(suffix string) error {
	return os.WriteFile(t.at.rulesFile(), []byte(t.subject.rules(t.workload)+suffix), 0o600)
}

// startRedis leaves in the site the port that the subject is to use: Redis's own, or the relay's.
func (t *trial) startRedis() (err error) {
	t.at.isCluster = t.workload.shards > 0
	t.at.redis, err = t.redis.start(t.workload.shards, t.at.bin)
	if err != nil || t.workload.distance == 0 {
		return err
	}
	t.farAway, err = startFarAway(loopback(t.at.redis), t.workload.distance)
	if err != nil {
		return err
	}
	t.at.redis = testenv.Port(t.farAway.Addr().String())
	return nil
}

// stop ends whatever has been started, the last first.
func (t *trial) stop() {
	if t.proxy != nil {
		t.proxy.stop()
	}
	t.server.stop()
	if t.farAway != nil {
		_ = t.farAway.Close()
	}
	t.redis.stop()
}

// send sends the workload's traffic for a time.
func (t *trial) send(length time.Duration) (load.Result, error) {
	switch {
	case t.proxy == nil:
		return load.Run(t.workload.traffic(t.at, length))
	case t.workload.rate == 0:
		return t.proxy.saturate(t.workload, length, t.at.bin)
	}
	return t.proxy.send(t.workload, length), nil
}

// cpuTimes are how long each process of a trial has run.
type cpuTimes struct{ server, redis, proxy time.Duration }

func (t *trial) cpu() cpuTimes {
	times := cpuTimes{server: t.server.cpu(), redis: t.redis.cpu()}
	if t.proxy != nil {
		times.proxy = t.proxy.cpu()
	}
	return times
}

func (c cpuTimes) since(before cpuTimes) cpuTimes {
	return cpuTimes{
		server: c.server - before.server,
		redis:  c.redis - before.redis,
		proxy:  c.proxy - before.proxy,
	}
}

// length returns for how long each subject is measured.
func (w workload) length() time.Duration {
	switch {
	case w.billed:
		// Whole rounds of history write as much as they count.
		const round = historyFlushInterval
		return (*duration + round - 1) / round * round
	case w.reload:
		return max(*duration, reloadTime)
	}
	return max(*duration, turnLength)
}

// warmUp also begins the workload's reload, if it has one.
func (t *trial) warmUp() error {
	lead := warmUpTime
	if t.workload.billed {
		// History's shards are written in turn. After one round each has a whole interval's usage to write.
		lead = historyFlushInterval
	}
	if _, err := t.send(lead); err != nil || !t.workload.reload {
		return err
	}
	return t.writeRules("# edited\n")
}

func (t *trial) takeTurn(length time.Duration) error {
	result, err := t.send(length)
	if len(result.Latencies) == 0 {
		return errors.Join(err, errors.New("no call was answered"))
	}
	t.total.Latencies = append(t.total.Latencies, result.Latencies...)
	t.total.Elapsed += result.Elapsed
	t.total.Failed += result.Failed
	return errors.Join(err, t.checkAnswers(result))
}

// checkAnswers keeps a subject from looking fast by giving wrong answers. The floor allows every call.
func (t *trial) checkAnswers(result load.Result) error {
	wrong := result.Over
	if t.workload.denied {
		wrong = result.OK
	}
	if wrong > 0 && t.subject.name != floorName {
		return fmt.Errorf("some answers are wrong: %d OK and %d over the limit", result.OK, result.Over)
	}
	return nil
}

func (t *trial) figuresOf(result load.Result, spent cpuTimes) figures {
	calls := float64(len(result.Latencies))
	microsForEachCall := func(d time.Duration) float64 { return d.Seconds() * 1e6 / calls }
	millis := func(quantile float64) float64 { return result.Quantile(quantile).Seconds() * 1e3 }
	return figures{
		totalCPU:      microsForEachCall(spent.server + spent.redis),
		redisCPU:      microsForEachCall(spent.redis),
		callRate:      calls / result.Elapsed.Seconds(),
		medianLatency: millis(0.5),
		p99Latency:    millis(0.99),
		worstLatency:  millis(1),
		failedPercent: 100 * float64(result.Failed) / calls,
		peakMemory:    t.server.peakMegabytes(),
		envoyCPU:      microsForEachCall(spent.proxy),
	}
}

func (w workload) traffic(at site, d time.Duration) load.Plan {
	plan := load.Plan{
		Addr:        loopback(at.grpc),
		Messages:    load.Messages("bench", w.descriptors, func() int { return rand.IntN(w.keys) }),
		Connections: 2,
		InFlight:    64,
		Duration:    d,
	}
	if w.billed {
		plan.FollowUp = load.Settlements("bench", "tokens", usedTokens)
	}
	switch {
	case w.serial:
		plan.Connections = 1
		plan.InFlight = 1
	case w.rate > 0:
		plan.InFlight = 0
		plan.Rate = w.rate
	}
	return plan
}

// prepare registers a workload's consumers and uses each of its keys once, if it asks for those.
func prepare(w workload, s subject, at site) error {
	if s.name == floorName {
		return nil
	}
	if w.billed {
		if err := awaitPort(at.admin); err != nil {
			return err
		}
		cmd := exec.Command(s.command(at).Path, "policy", "import", "-", "--admin-addr", loopback(at.admin))
		cmd.Stdin = strings.NewReader(w.policyFile())
		if output, err := cmd.CombinedOutput(); err != nil {
			return fmt.Errorf("%w: %s", err, output)
		}
	}
	if !w.filled {
		return nil
	}
	var next atomic.Int64
	plan := w.traffic(at, 0)
	plan.Calls = w.keys
	plan.Messages = load.Messages("bench", w.descriptors, func() int { return int(next.Add(1) - 1) })
	_, err := load.Run(plan)
	return err
}
