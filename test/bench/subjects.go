package main

import (
	"os"
	"os/exec"
	"path/filepath"
)

const (
	floorName     = "Floor"
	noFilterName  = "Envoy with no filter"
	earlierPrefix = "Earlier "
)

// A subject is a server to measure.
type subject struct {
	name      string
	usesRedis bool
	rules     func(workload) string
	command   func(site) *exec.Cmd
}

// A site is where one run's files and ports are.
type site struct{ bin, root, grpc, http, admin, redis string }

func (s site) rulesFile() string { return filepath.Join(s.root, "config", "rules.yaml") }

func loopback(port string) string { return "127.0.0.1:" + port }

func subjects() []subject {
	exact := func(w workload) string { return w.ruleFile("") }
	all := []subject{
		{noFilterName, false, exact, floorCommand},
		{floorName, false, exact, floorCommand},
		{"Tollgate, memory", false, exact, tollgateCommand},
		{"Tollgate, estimated", true, func(w workload) string { return w.ruleFile(", consistency: estimated") }, tollgateCommand},
		{"Tollgate, Redis", true, exact, tollgateCommand},
		{"Drop-in", true, exact, func(s site) *exec.Cmd { return ratelimitCommand(filepath.Join(s.bin, "ratelimit"), s) }},
	}
	if *earlierDir != "" {
		all = append(all,
			subject{earlierPrefix + "Tollgate, Redis", true, exact, func(s site) *exec.Cmd { s.bin = *earlierDir; return tollgateCommand(s) }},
			subject{earlierPrefix + "drop-in", true, exact, func(s site) *exec.Cmd { return ratelimitCommand(filepath.Join(*earlierDir, "ratelimit"), s) }})
	}
	if *ratelimitPath != "" {
		all = append(all, subject{"ratelimit, tuned", true, exact, func(s site) *exec.Cmd {
			return ratelimitCommand(*ratelimitPath, s, "GOGC=800", "REDIS_POOL_SIZE=1", "DISABLE_STATS=true")
		}})
	}
	for _, storage := range []string{"memory", "redis", "redis_cached"} {
		if *limitadorPath != "" {
			all = append(all, subject{"Limitador, " + storage, storage != "memory", workload.limitadorFile, func(s site) *exec.Cmd {
				return limitadorCommand(storage, s)
			}})
		}
	}
	return all
}

func floorCommand(s site) *exec.Cmd {
	self, _ := os.Executable()
	cmd := exec.Command(self, "-floor", loopback(s.grpc))
	cmd.Env = []string{"GOGC=800"}
	return cmd
}

func tollgateCommand(s site) *exec.Cmd {
	cmd := exec.Command(filepath.Join(s.bin, "tollgate"), "serve", "--rules", s.rulesFile(),
		"--grpc-addr", loopback(s.grpc), "--http-addr", loopback(s.http), "--admin-addr", loopback(s.admin))
	if cmd.Env = []string{}; s.redis != "" {
		cmd.Args = append(cmd.Args, "--redis-url", "redis://"+loopback(s.redis))
	}
	return cmd
}

func ratelimitCommand(path string, s site, env ...string) *exec.Cmd {
	cmd := exec.Command(path)
	cmd.Env = append([]string{
		"HOST=127.0.0.1", "GRPC_HOST=127.0.0.1", "DEBUG_HOST=127.0.0.1", "PORT=" + s.http, "GRPC_PORT=" + s.grpc, "DEBUG_PORT=" + s.admin,
		"USE_STATSD=false", "REDIS_SOCKET_TYPE=tcp", "REDIS_URL=" + loopback(s.redis), "RUNTIME_ROOT=" + s.root, "RUNTIME_WATCH_ROOT=false",
	}, env...)
	return cmd
}

func limitadorCommand(storage string, s site) *exec.Cmd {
	cmd := exec.Command(*limitadorPath, "--rls-ip", "127.0.0.1", "--rls-port", s.grpc, "--http-ip", "127.0.0.1", "--http-port", s.http, s.rulesFile(), storage)
	if cmd.Env = []string{}; s.redis != "" {
		cmd.Args = append(cmd.Args, "redis://"+loopback(s.redis))
	}
	if storage == "redis_cached" {
		// With more keys in use than its default of 10,000, it stops answering.
		cmd.Args = append(cmd.Args, "--max-cached", "1000000")
	}
	return cmd
}
