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
type site struct {
	bin  string // the directory of the programs
	root string // the directory above the rules'

	// These are ports. redis is empty if the subject uses none.
	grpc, http, admin, redis string
	isCluster                bool // redis is one node of a cluster
}

func (s site) rulesFile() string { return filepath.Join(s.root, "config", "rules.yaml") }

func loopback(port string) string { return "127.0.0.1:" + port }

// subjects returns this commit's, and then those that the flags add.
func subjects() []subject {
	// envoyproxy/ratelimit's days are always those of the UTC calendar.
	asRatelimit := func(w workload) string { return w.ruleFile("") }
	exact := func(w workload) string {
		if w.calendar {
			return w.ruleFile(", calendar: UTC")
		}
		return w.ruleFile("")
	}
	estimated := func(w workload) string { return w.ruleFile(", consistency: estimated") }
	all := []subject{
		// Envoy with no filter never calls its server, but a run needs one to start.
		{name: noFilterName, rules: exact, command: floorCommand},
		{name: floorName, rules: exact, command: floorCommand},
		{name: "Tollgate, memory", rules: exact, command: tollgateCommand},
		{name: "Tollgate, estimated", usesRedis: true, rules: estimated, command: tollgateCommand},
		{name: "Tollgate, Redis", usesRedis: true, rules: exact, command: tollgateCommand},
		{name: "Drop-in", usesRedis: true, rules: asRatelimit, command: dropInCommand},
	}
	if *earlierDir != "" {
		all = append(all,
			subject{name: earlierPrefix + "Tollgate, memory", rules: exact, command: earlier(tollgateCommand)},
			subject{name: earlierPrefix + "Tollgate, Redis", usesRedis: true, rules: exact, command: earlier(tollgateCommand)},
		)
	}
	if *ratelimitPath != "" {
		all = append(all, subject{name: "ratelimit, tuned", usesRedis: true, rules: asRatelimit, command: tunedRatelimitCommand})
	}
	if *limitadorPath != "" {
		for _, storage := range []string{"memory", "redis", "redis_cached"} {
			all = append(all, subject{
				name:      "Limitador, " + storage,
				usesRedis: storage != "memory",
				rules:     workload.limitadorFile,
				command:   func(s site) *exec.Cmd { return limitadorCommand(storage, s) },
			})
		}
	}
	return all
}

// earlier makes a command run the earlier commit's program.
func earlier(command func(site) *exec.Cmd) func(site) *exec.Cmd {
	return func(s site) *exec.Cmd {
		s.bin = *earlierDir
		return command(s)
	}
}

// floorCommand runs this program again, as the floor.
func floorCommand(s site) *exec.Cmd {
	self, _ := os.Executable()
	cmd := exec.Command(self, "-floor", loopback(s.grpc))
	cmd.Env = []string{"GOGC=800"}
	return cmd
}

func tollgateCommand(s site) *exec.Cmd {
	cmd := exec.Command(filepath.Join(s.bin, "tollgate"), "serve", "--rules", s.rulesFile(),
		"--grpc-addr", loopback(s.grpc), "--http-addr", loopback(s.http), "--admin-addr", loopback(s.admin))
	cmd.Env = []string{} // with nil, it would inherit this process's variables
	if s.redis != "" {
		cmd.Args = append(cmd.Args, "--redis-url", "redis://"+loopback(s.redis))
		// A call that Redis failed would otherwise be answered from memory, and look cheap.
		cmd.Args = append(cmd.Args, "--on-store-error", "error", "--store-timeout", "1s")
	}
	return cmd
}

func dropInCommand(s site) *exec.Cmd { return ratelimitCommand(filepath.Join(s.bin, "ratelimit"), s) }

func tunedRatelimitCommand(s site) *exec.Cmd {
	tuning := []string{"GOGC=800", "REDIS_POOL_SIZE=1", "DISABLE_STATS=true"}
	if s.isCluster {
		// It needs a window for a cluster, and recommends this one.
		tuning = append(tuning, "REDIS_PIPELINE_WINDOW=150us")
	}
	return ratelimitCommand(*ratelimitPath, s, tuning...)
}

// ratelimitCommand runs envoyproxy/ratelimit or the drop-in, which read the same variables.
func ratelimitCommand(path string, s site, env ...string) *exec.Cmd {
	cmd := exec.Command(path)
	cmd.Env = append([]string{
		"HOST=127.0.0.1", "GRPC_HOST=127.0.0.1", "DEBUG_HOST=127.0.0.1",
		"PORT=" + s.http, "GRPC_PORT=" + s.grpc, "DEBUG_PORT=" + s.admin,
		"USE_STATSD=false",
		"REDIS_SOCKET_TYPE=tcp", "REDIS_URL=" + loopback(s.redis),
		"RUNTIME_ROOT=" + s.root, "RUNTIME_WATCH_ROOT=false",
	}, env...)
	if s.isCluster {
		cmd.Env = append(cmd.Env, "REDIS_TYPE=cluster")
	}
	return cmd
}

func limitadorCommand(storage string, s site) *exec.Cmd {
	cmd := exec.Command(*limitadorPath, "--rls-ip", "127.0.0.1", "--rls-port", s.grpc,
		"--http-ip", "127.0.0.1", "--http-port", s.http, s.rulesFile(), storage)
	cmd.Env = []string{}
	if s.redis != "" {
		cmd.Args = append(cmd.Args, "redis://"+loopback(s.redis))
	}
	if storage == "redis_cached" {
		// With more keys in use than its default of 10,000, it stops answering.
		cmd.Args = append(cmd.Args, "--max-cached", "1000000")
	}
	return cmd
}
