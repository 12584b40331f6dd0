package config

import (
	"strings"

	"github.com/spf13/pflag"

	"github.com/tollgate-rls/tollgate/internal/usertext"
)

var (
	// dialects are the words of the flags that choose envoyproxy/ratelimit's way over Tollgate's.
	dialects = []string{"tollgate", "ratelimit"}
	// awsServices are the words of --redis-aws-iam-service.
	awsServices = []string{"elasticache", "elasticache-serverless", "memorydb"}
)

// AddRuleFlags adds the flags that bear on what rules mean. Here and in
// AddServeFlags, the settings' present values are the defaults.
func (s *Settings) AddRuleFlags(f *pflag.FlagSet) {
	f.Var(choice(&s.Algorithm, algorithmNames), "algorithm", "algorithm of limits that name none: "+oneOf(algorithmNames))
	f.Var(s.chargeFlag(), "charge", "which calls are charged unless a limit says: "+oneOf(chargeNames))
	f.Var(choice(&s.OnStoreError, policyNames), "on-store-error",
		"answer when Redis fails, unless a limit says: "+oneOf(policyNames))
	f.DurationVar(&s.SyncInterval, "sync-interval", s.SyncInterval,
		"how often replicas share estimated counts (default 100ms, or a fiftieth of the shortest period)")
	f.BoolVar(&s.MergeDomains, "merge-domains", s.MergeDomains, "let several files add to one domain")
	f.StringVar(&s.KeyPrefix, "key-prefix", s.KeyPrefix,
		"text that keeps these buckets and replicas apart from others in the same Redis")
	f.BoolVar(&s.QuotaMode, "quota-mode", s.QuotaMode, "put every descriptor in quota mode")
	f.BoolVar(&s.CalendarMonths, "calendar-months", s.CalendarMonths,
		"monthly fixed windows follow the UTC calendar unless they name one")
	f.Var(toggle(&s.RatelimitSyntax, dialects...), "rule-syntax",
		"tollgate, or ratelimit to read and match rules just as envoyproxy/ratelimit does")
	f.Var(toggle(&s.RatelimitKeys, dialects...), "key-layout",
		"tollgate, or ratelimit to keep fixed windows in envoyproxy/ratelimit's Redis keys")
	f.BoolVar(&s.ProbeAtLimit, "probe-at-limit", s.ProbeAtLimit, "a call of no hits passes when exactly nothing is left")
	usertext.EaseFlags(f)
}

// chargeFlag sets Always, and also clears Overdraws. That is a third way of charging, which
// has no flag and must give way to a choice that is made with this one.
func (s *Settings) chargeFlag() wordFlag {
	flag := toggle(&s.Always, chargeNames...)
	setAlways := flag.set
	flag.set = func(index int) {
		setAlways(index)
		s.Overdraws = false
	}
	return flag
}

// AddServeFlags adds every flag of the service.
func (s *Settings) AddServeFlags(f *pflag.FlagSet) {
	// Help lists the flags by topic, in the order in which they are added.
	f.SortFlags = false
	f.StringVar(&s.Rules, "rules", s.Rules, "rule file or directory, reloaded when it changes")
	s.AddRuleFlags(f)
	s.addXDSFlags(f)
	s.addListenerFlags(f)
	s.addStoreFlags(f)
	s.addAnswerFlags(f)
	s.addLogAndTraceFlags(f)
	usertext.EaseFlags(f)
}

func (s *Settings) addXDSFlags(f *pflag.FlagSet) {
	f.StringVar(&s.XDS.Addr, "xds-addr", s.XDS.Addr, "`address` of an xDS server to take rules from, beside any --rules")
	f.StringVar(&s.XDS.NodeID, "xds-node-id", s.XDS.NodeID, "node `id` to give it")
	f.StringToStringVar(&s.XDS.NodeMetadata, "xds-node-metadata", s.XDS.NodeMetadata,
		"node metadata to give it, as `key=value,...`")
	f.BoolVar(&s.XDS.TLS.On, "xds-tls", s.XDS.TLS.On, "use TLS to it; any other --xds-tls flag implies it")
	s.XDS.TLS.AddFlags(f, "xds-", "the xDS server")
}

func (s *Settings) addListenerFlags(f *pflag.FlagSet) {
	f.StringVar(&s.GRPCAddr, "grpc-addr", s.GRPCAddr, "gRPC `address`: host:port or unix:PATH")
	f.Var(toggle(&s.StandardGRPC, "framed", "standard"), "grpc-transport",
		"framed, which answers ShouldRateLimit at less cost, or standard for grpc-go alone")
	f.StringVar(&s.HTTPAddr, "http-addr", s.HTTPAddr, "`address` of /json, /healthcheck, /livez and /metrics")
	f.Var(toggle(&s.JSONErrorsAs400, "503", "400"), "json-error-status", "status of /json for a store error: 503 or 400")
	f.StringVar(&s.AdminAddr, "admin-addr", s.AdminAddr, "`address` of the admin API and console; empty for none")
	f.StringVar(&s.AdminTokenFile, "admin-token-file", s.AdminTokenFile,
		"`file` with the bearer token that they require; needed off loopback")
	f.StringVar(&s.AdminReadTokenFile, "admin-read-token-file", s.AdminReadTokenFile,
		"`file` with a second token, which can change nothing and sees no descriptor values")
	f.BoolVar(&s.DebugRoutes, "debug-routes", s.DebugRoutes,
		"also serve /rlconfig, /stats and /debug/pprof there, to anyone; the admin API then needs a token")
	s.GRPCTLS.AddFlags(f, "grpc-", "clients")
	f.DurationVar(&s.MaxConnectionAge, "max-connection-age", s.MaxConnectionAge,
		"ask gRPC clients to reconnect after this long, so that load rebalances")
	f.DurationVar(&s.ConnectionGrace, "max-connection-age-grace", s.ConnectionGrace, "how long their open calls then have")
	f.DurationVar(&s.DrainDelay, "drain-delay", s.DrainDelay, "how long to keep serving, unready, after SIGTERM")
}

func (s *Settings) addStoreFlags(f *pflag.FlagSet) {
	f.Var(secretFlag{&s.Redis.URL}, "redis-url", "redis://, rediss:// or unix:// URL; without one, buckets are in memory")
	f.StringVar(&s.Redis.PasswordFile, "redis-password-file", s.Redis.PasswordFile,
		"`file` with the password, read at each connection")
	f.StringVar(&s.Redis.AWSCache, "redis-aws-iam-cache", s.Redis.AWSCache,
		"`name` of the AWS cache, to sign in to it as the URL's user by IAM")
	f.StringVar(&s.Redis.AWSService, "redis-aws-iam-service", s.Redis.AWSService,
		"its `kind`: "+oneOf(awsServices)+" (default elasticache)")
	f.StringVar(&s.Redis.AWSRegion, "redis-aws-iam-region", s.Redis.AWSRegion,
		"its `region` (default from AWS_REGION or the AWS profile)")
	s.Redis.TLS.AddFlags(f, "redis-", "Redis")
	f.Var(secretFlag{&s.PerSecondRedis.URL}, "per-second-redis-url",
		"a second Redis, for limits with a period of one second")
	f.StringVar(&s.PolicyPrefix, "policy-prefix", s.PolicyPrefix,
		"text that keeps these consumers and groups apart from others in the same Redis")
	f.DurationVar(&s.StoreTimeout, "store-timeout", s.StoreTimeout, "longest that a call waits for Redis")
	f.IntVar(&s.MaxBuckets, "max-buckets", s.MaxBuckets, "most buckets kept in memory")
	f.StringVar(&s.DataDir, "data-dir", s.DataDir, "`directory` in which the memory backend outlasts a restart")
	f.DurationVar(&s.SnapshotInterval, "snapshot-interval", s.SnapshotInterval, "how often buckets are saved there")
}

func (s *Settings) addAnswerFlags(f *pflag.FlagSet) {
	answers := &s.Answers
	headers := switchesFlag{
		{name: "retry-after", on: &answers.RetryAfter},
		{name: "ietf", on: &answers.IETF},
		{name: "x-ratelimit", on: &answers.XRateLimit},
		{name: "ratelimit", on: &answers.Response.On},
	}
	metadata := switchesFlag{
		{name: "decision", on: &answers.DecisionMetadata},
		{name: "request", on: &answers.RequestMetadata},
	}
	f.Var(headers, "headers", "response headers to send: "+headers.usage())
	f.Var(metadata, "metadata", "dynamic metadata to send: "+metadata.usage())
	f.BoolVar(&answers.Shadow, "shadow-mode", answers.Shadow, "count and report as usual, but allow every call")
	f.IntVar(&s.MaxHeld, "max-held", s.MaxHeld, "most answers held at once by leaky buckets and delays")
	f.IntVar(&s.MaxConnections, "max-connections", s.MaxConnections, "most connections open at each port; 0 for no bound")
	f.Var(secretFlag{&s.NotifyURL}, "notify-url", "webhook for limits with notify: true or notify_at")
	f.Var(keyFlag{secretFlag{&s.NotifySecret}}, "notify-secret", "whsec_ and base64, to sign its posts as Standard Webhooks does")
	f.StringVar(&s.NotifySecretFile, "notify-secret-file", s.NotifySecretFile, "`file` with that secret, read for each post")
}

func (s *Settings) addLogAndTraceFlags(f *pflag.FlagSet) {
	f.Var(levelFlag{&s.LogLevel}, "log-level", "least `level` logged: debug, info, warn or error")
	f.Var(toggle(&s.LogJSON, "text", "json"), "log-format", "text or json")
	f.BoolVar(&s.LogValues, "log-values", s.LogValues,
		"put descriptor values, which may be API keys, in the debug line of each call")
	f.StringVar(&s.Tracing.Endpoint, "otlp-endpoint", s.Tracing.Endpoint,
		"`URL` of an OTLP collector for traces; OTEL_EXPORTER_OTLP_ENDPOINT also turns them on")
	f.Var(toggle(&s.Tracing.GRPC, "http", "grpc"), "otlp-protocol", "http or grpc")
	f.Float64Var(&s.Tracing.Ratio, "trace-ratio", s.Tracing.Ratio, "share of calls traced when Envoy has not decided")
}

// AddFlags adds a flag for each file and one for the name, each starting with prefix. peer
// is what their help calls the other end.
func (t *TLS) AddFlags(f *pflag.FlagSet, prefix, peer string) {
	f.StringVar(&t.Cert, prefix+"tls-cert", t.Cert, "certificate `file` shown to "+peer+", reloaded when it changes")
	f.StringVar(&t.Key, prefix+"tls-key", t.Key, "key `file` of that certificate")
	f.StringVar(&t.CA, prefix+"tls-ca", t.CA, "`file` of the authorities that must vouch for "+peer)
	f.StringVar(&t.Name, prefix+"tls-name", t.Name, "DNS `name` required in the certificate of "+peer)
}

// oneOf returns "a, b or c". There must be at least two words.
func oneOf(words []string) string {
	last := len(words) - 1
	return strings.Join(words[:last], ", ") + " or " + words[last]
}
