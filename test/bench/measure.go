package main

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"time"

	"github.com/tollgate-rls/tollgate/test/internal/load"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

// historyFlushInterval is how often the service writes its usage history.
const historyFlushInterval = 8 * time.Second

type figures [9]float64

var (
	headings = [...]string{"CPU µs", "of it Redis", "calls/s", "p50 ms", "p99 ms", "worst ms", "failed %", "peak MB", "Envoy's CPU µs"}
	formats  = [...]string{"%.1f", "%.1f", "%.0f", "%.2f", "%.2f", "%.0f", "%.2f", "%.0f", "%.0f"}
)

const warmUp = time.Second

// measure starts a subject afresh and runs a workload on it once.
func measure(w workload, s subject, bin string) (f figures, err error) {
	at := site{bin: bin, root: filepath.Join(bin, "site")}
	if err := errors.Join(freePorts(&at.grpc, &at.http, &at.admin), os.MkdirAll(filepath.Dir(at.rulesFile()), 0o700),
		os.WriteFile(at.rulesFile(), []byte(s.rules(w)), 0o600)); err != nil {
		return f, err
	}
	var redis process
	if s.usesRedis {
		if err := freePorts(&at.redis); err != nil {
			return f, err
		}
		if redis, err = start(exec.Command("redis-server", "--bind", "127.0.0.1", "--port", at.redis, "--save", ""), at.redis); err != nil {
			return f, err
		}
		defer redis.stop()
		if w.distance > 0 {
			far, err := startFarAway(loopback(at.redis), w.distance)
			if err != nil {
				return f, err
			}
			defer far.Close()
			at.redis = testenv.Port(far.Addr().String())
		}
	}
	server, err := start(s.command(at), at.grpc)
	if err != nil {
		return f, err
	}
	defer server.stop()
	if err := prepare(w, s, at); err != nil {
		return f, err
	}

	send := func(d time.Duration) (load.Result, error) { return load.Run(w.traffic(at, d)) }
	var proxy process
	if w.viaEnvoy {
		envoy, err := startEnvoy(w, at, s.name != noFilterName)
		if err != nil {
			return f, err
		}
		defer envoy.stop()
		proxy, send = envoy.process, func(d time.Duration) (load.Result, error) {
			if w.rate == 0 {
				return envoy.saturate(w, d, bin)
			}
			return envoy.send(w, d), nil
		}
	}
	lead, length := warmUp, *duration
	if w.plan {
		// History's shards are written in turn. After one round each has a whole interval's
		// usage to write, and whole rounds write as much as they count. The plan without
		// history runs as long, to compare with.
		const round = historyFlushInterval
		lead, length = round, (length+round-1)/round*round
	}
	if _, err := send(lead); err != nil {
		return f, err
	}
	if w.reload {
		length = max(length, 8*time.Second) // to see the reload through
		if err := os.WriteFile(at.rulesFile(), []byte(s.rules(w)+"# edited\n"), 0o600); err != nil {
			return f, err
		}
	}
	serverBefore, redisBefore, proxyBefore := server.cpu(), redis.cpu(), proxy.cpu()
	result, err := send(length)
	inServer, inRedis, inProxy := server.cpu()-serverBefore, redis.cpu()-redisBefore, proxy.cpu()-proxyBefore
	if s.name != floorName && (w.denied && result.OK > 0 || !w.denied && result.Over > 0) {
		err = errors.Join(err, fmt.Errorf("some answers are wrong: %d OK and %d over the limit", result.OK, result.Over))
	}
	calls := float64(len(result.Latencies))
	if calls == 0 {
		return f, errors.Join(err, errors.New("no call was answered"))
	}
	ms := func(q float64) float64 { return result.Quantile(q).Seconds() * 1e3 }
	return figures{
		(inServer + inRedis).Seconds() * 1e6 / calls, inRedis.Seconds() * 1e6 / calls, calls / result.Elapsed.Seconds(),
		ms(0.5), ms(0.99), ms(1), 100 * float64(result.Failed) / calls, server.peakMegabytes(), inProxy.Seconds() * 1e6 / calls,
	}, err
}

func (w workload) traffic(at site, d time.Duration) load.Plan {
	plan := load.Plan{
		Addr: loopback(at.grpc), Messages: load.Messages("bench", w.descriptors, func() int { return rand.IntN(w.keys) }),
		Connections: 2, InFlight: 64, Duration: d,
	}
	switch {
	case w.serial:
		plan.Connections, plan.InFlight = 1, 1
	case w.rate > 0:
		plan.InFlight, plan.Rate = 0, w.rate
	}
	return plan
}

func prepare(w workload, s subject, at site) error {
	if s.name == floorName {
		return nil
	}
	if w.plan {
		if err := awaitPort(at.admin); err != nil {
			return err
		}
		cmd := exec.Command(filepath.Join(at.bin, "tollgate"), "policy", "import", "-", "--admin-addr", loopback(at.admin))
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
	plan.Calls, plan.Messages = w.keys, load.Messages("bench", w.descriptors, func() int { return int(next.Add(1) - 1) })
	_, err := load.Run(plan)
	return err
}
