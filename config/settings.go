package config

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net/url"
	"os"
	"slices"
	"time"
)

// Settings are everything that the service is told at start-up. Unlike rules, they do not
// change while it runs. The zero value does not pass Validate, so start from DefaultSettings.
type Settings struct {
	// Rules is the path of a rule file, or of a directory of them.
	Rules string
	// XDS is a source of rules if it has an address. With Rules as well, both are served,
	// and each domain must come from only one.
	XDS XDS
	RuleOptions
	Translation
	// FileDialect, if set, stands in for RuleOptions and Translation in the rules at Rules.
	// It must have the same KeyPrefix and SyncInterval.
	FileDialect *Dialect
	// ReadyWithoutRules starts the service, and makes it ready, before it has any rules.
	// With two sources, the files must load all the same.
	ReadyWithoutRules bool
	// ReadyNeedsDomain keeps it unready while its rules hold no domain.
	ReadyNeedsDomain bool
	// ReadyNeedsRedis keeps it unready while Redis is down.
	ReadyNeedsRedis bool

	// GRPCAddr is where Envoy calls, as host:port or unix:PATH.
	GRPCAddr string
	// HTTPAddr serves /json, the health checks and the metrics.
	HTTPAddr string
	// AdminAddr, if set, serves the admin API and the console.
	AdminAddr string
	// AdminTokenFile has the bearer token that those require.
	AdminTokenFile string
	// AdminReadTokenFile has a second token, which can only look.
	AdminReadTokenFile string
	// DebugRoutes adds /rlconfig, /stats and pprof to the admin address.
	DebugRoutes bool
	// JSONErrorsAs400 makes /json answer a store error as it does a bad call.
	JSONErrorsAs400 bool
	// StandardGRPC leaves all of the gRPC port to grpc-go.
	StandardGRPC bool
	GRPCTLS      TLS
	// MaxConnectionAge is when gRPC clients are asked to reconnect, so that load rebalances.
	MaxConnectionAge time.Duration
	// ConnectionGrace is how long their open calls then have.
	ConnectionGrace time.Duration
	// DrainDelay is how long the service goes on serving, unready, after SIGTERM.
	DrainDelay time.Duration

	// Redis holds the buckets if it has a URL. Otherwise they are in memory.
	Redis Redis
	// PerSecondRedis, if it has a URL, holds those of limits with a period of one second.
	PerSecondRedis Redis
	// PolicyPrefix keeps these consumers apart from others in the same Redis.
	PolicyPrefix string
	// StoreTimeout is the longest that a call waits for Redis.
	StoreTimeout time.Duration
	// SkipSpentCounters lets a flood past a limit go uncounted in ratelimit's keys.
	SkipSpentCounters bool
	// MaxBuckets bounds the buckets that are kept in memory.
	MaxBuckets int
	// DataDir, if set, is where the memory backend outlasts a restart.
	DataDir string
	// SnapshotInterval is how often buckets are saved there.
	SnapshotInterval time.Duration

	Answers Answers
	// MaxHeld bounds the answers that leaky buckets and delays hold at once.
	MaxHeld int
	// MaxConnections bounds the connections that are open at each port. 0 is no bound.
	MaxConnections int
	// NotifyURL is the webhook for limits with notify: true or notify_at.
	NotifyURL string
	// NotifySecret signs its posts. NotifySecretFile has it instead.
	NotifySecret, NotifySecretFile string

	LogLevel slog.Level
	LogJSON  bool
	// LogValues puts descriptor values in the debug line of each call.
	LogValues bool
	// LogTimeKey and LogMessageKey rename those fields, if set.
	LogTimeKey, LogMessageKey string
	Tracing                   Tracing
	// RatelimitStats, if set, also exports envoyproxy/ratelimit's statistics.
	RatelimitStats *RatelimitStats
}

// Translation is the settings that bear on how a call becomes token requests.
type Translation struct {
	// KeyPrefix keeps these buckets and replicas apart from others in the same Redis.
	KeyPrefix string
	// RatelimitKeys keeps plain fixed windows where envoyproxy/ratelimit does.
	RatelimitKeys bool
	// ProbeAtLimit lets a call of no hits pass a bucket that is exactly empty.
	ProbeAtLimit bool
	// QuotaMode makes every descriptor a quota one.
	QuotaMode bool
}

// A Dialect is all the settings that bear on what one source's rules do.
type Dialect struct {
	RuleOptions
	Translation
}

// XDS says how to reach a server that sends rules.
type XDS struct {
	Addr string
	// NodeID and NodeMetadata are how this replica introduces itself to the server.
	NodeID       string
	NodeMetadata map[string]string
	// Headers are sent as the gRPC metadata of each stream.
	Headers map[string]string
	TLS     TLS
	// The wait before reconnecting starts at MinBackoff, and doubles up to MaxBackoff.
	MinBackoff, MaxBackoff time.Duration
}

// Redis says how to reach a Redis.
type Redis struct {
	URL string
	// PasswordFile is read at each connection, so the password can rotate.
	PasswordFile string
	TLS          TLS
	// Timeout, if set, is used instead of Settings.StoreTimeout.
	Timeout time.Duration
	// AWSCache, if set, is the name of an ElastiCache or MemoryDB cluster, which takes
	// the URL's user by AWS IAM.
	AWSCache string
	// AWSService says which of those it is, and is ElastiCache if empty.
	AWSService string
	// AWSRegion is its region. If it is empty, that of the AWS environment is used.
	AWSRegion string
}

// Answers says what goes into an answer besides its statuses.
type Answers struct {
	// RetryAfter, IETF and XRateLimit each send one family of response headers. --headers
	// calls them retry-after, ietf and x-ratelimit.
	RetryAfter, IETF, XRateLimit bool
	// Response and Request are envoyproxy/ratelimit's own three headers, on the response
	// and on the request that goes upstream.
	Response, Request LimitHeaders
	// PerUnit sends its pair of headers for each unit of time.
	PerUnit bool
	// DecisionMetadata and RequestMetadata each send one part of the dynamic metadata.
	// --metadata calls them decision and request.
	DecisionMetadata, RequestMetadata bool
	// Shadow counts and reports as usual, but allows every call.
	Shadow bool
}

// Tracing says where traces go. They are off unless it is On or has an Endpoint.
type Tracing struct {
	On       bool    // send where the OTEL_ variables say
	Endpoint string  // the URL of an OTLP collector
	GRPC     bool    // send by gRPC, and not by HTTP
	Ratio    float64 // the share of calls that is traced when Envoy has not decided
	// Resource and ResourceOverrides are attributes of this process. The OTEL_ variables
	// win over Resource, and ResourceOverrides over them. Exported metrics carry both too.
	Resource, ResourceOverrides map[string]string
}

// DefaultSettings returns the settings of tollgate serve without flags. Those of tracing
// depend on the OTEL_ variables.
func DefaultSettings() Settings {
	headers := LimitHeaders{
		Limit:     "RateLimit-Limit",
		Remaining: "RateLimit-Remaining",
		Reset:     "RateLimit-Reset",
	}
	return Settings{
		XDS: XDS{
			NodeID:     "default",
			MinBackoff: 250 * time.Millisecond,
			MaxBackoff: 5 * time.Second,
		},

		GRPCAddr:         ":8081",
		HTTPAddr:         ":8080",
		AdminAddr:        "127.0.0.1:6070",
		MaxConnectionAge: 24 * time.Hour,
		ConnectionGrace:  time.Hour,
		DrainDelay:       5 * time.Second,

		StoreTimeout:     250 * time.Millisecond,
		MaxBuckets:       5_000_000,
		SnapshotInterval: 30 * time.Second,

		Answers: Answers{
			RetryAfter:       true,
			DecisionMetadata: true,
			Response:         headers,
			Request:          headers,
		},
		MaxHeld:        10_000,
		MaxConnections: 10_000,
		Tracing:        defaultTracing(),
	}
}

func defaultTracing() Tracing {
	destination := cmp.Or(
		os.Getenv("OTEL_EXPORTER_OTLP_ENDPOINT"),
		os.Getenv("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT"),
		os.Getenv("OTEL_TRACES_EXPORTER"),
	)
	// The variable for traces wins over the one for every kind of signal.
	protocol := cmp.Or(os.Getenv("OTEL_EXPORTER_OTLP_TRACES_PROTOCOL"), os.Getenv("OTEL_EXPORTER_OTLP_PROTOCOL"))
	return Tracing{
		On:       destination != "",
		GRPC:     protocol == "grpc",
		Ratio:    1,
		Resource: map[string]string{"service.name": "tollgate"},
	}
}

// Validate reports all the settings that cannot work, or cannot work together. It opens no
// file and no connection, and its messages name settings by their flags.
func (s *Settings) Validate() error {
	var faults []error
	require := func(ok bool, format string, args ...any) {
		if !ok {
			faults = append(faults, fmt.Errorf(format, args...))
		}
	}
	require(s.Rules != "" || s.XDS.Addr != "", "--rules is required: a rule file, or a directory of them (or else --xds-addr)")
	if files := s.FileDialect; files != nil {
		require(files.KeyPrefix == s.KeyPrefix && files.SyncInterval == s.SyncInterval,
			"rule files and xDS must have the same --key-prefix and --sync-interval")
	}
	require(s.XDS.TLS.hasCompletePair(), "--xds-tls-cert and --xds-tls-key go together")

	require(s.MaxBuckets > 0, "--max-buckets must be above 0")
	require(s.MaxHeld >= 0, "--max-held must not be negative")
	require(s.MaxConnections >= 0, "--max-connections must not be negative")
	require(s.DrainDelay >= 0, "--drain-delay must not be negative")
	require(s.StoreTimeout > 0, "--store-timeout must be above 0")
	require(s.SyncInterval == 0 || s.SyncInterval >= time.Millisecond, "--sync-interval must be at least 1ms")
	require(s.SnapshotInterval > 0, "--snapshot-interval must be above 0")
	require(s.Tracing.Ratio >= 0 && s.Tracing.Ratio <= 1, "--trace-ratio must be from 0 to 1")
	require(isEmptyOrHTTP(s.NotifyURL), "--notify-url must be an http:// or https:// URL")
	require(isEmptyOrHTTP(s.Tracing.Endpoint), "--otlp-endpoint must be an http:// or https:// URL")

	require(s.GRPCTLS.hasCompletePair(), "--grpc-tls-cert and --grpc-tls-key go together")
	require(s.Redis.TLS.hasCompletePair(), "--redis-tls-cert and --redis-tls-key go together")

	hasAWSDetails := s.Redis.AWSService != "" || s.Redis.AWSRegion != ""
	require(s.Redis.AWSCache != "" || !hasAWSDetails, "the other --redis-aws-iam flags need --redis-aws-iam-cache")
	require(s.Redis.AWSService == "" || slices.Contains(awsServices, s.Redis.AWSService),
		"--redis-aws-iam-service must be %s", oneOf(awsServices))

	require(s.GRPCTLS.CA == "" || s.GRPCTLS.Cert != "", "--grpc-tls-ca needs --grpc-tls-cert")
	require(s.GRPCTLS.Name == "" || s.GRPCTLS.CA != "", "--grpc-tls-name needs --grpc-tls-ca")

	hasRedisDetails := s.Redis != (Redis{}) || s.PerSecondRedis != (Redis{})
	require(s.Redis.URL != "" || !hasRedisDetails, "the other Redis flags need --redis-url")
	return errors.Join(faults...)
}

func isEmptyOrHTTP(text string) bool {
	if text == "" {
		return true
	}
	u, err := url.Parse(text)
	if err != nil {
		return false
	}
	return (u.Scheme == "http" || u.Scheme == "https") && u.Host != ""
}
