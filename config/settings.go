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

// Settings are everything that the service is told at start-up.
type Settings struct {
	Rules string
	XDS   XDS
	RuleOptions
	Translation
	// ReadyWithoutRules starts and turns ready with no rules yet, and
	// ReadyNeedsDomain only once they hold a domain.
	ReadyWithoutRules, ReadyNeedsDomain bool
	ReadyNeedsRedis                     bool

	GRPCAddr, HTTPAddr, AdminAddr string
	AdminTokenFile                string
	// AdminReadTokenFile has a second token, which can only look.
	AdminReadTokenFile string
	// DebugRoutes adds /rlconfig, /stats and pprof to the admin address.
	DebugRoutes bool
	// JSONErrorsAs400 makes /json answer a store error as it does a bad call.
	JSONErrorsAs400 bool
	// StandardGRPC leaves all of the gRPC port to grpc-go.
	StandardGRPC     bool
	GRPCTLS          TLS
	MaxConnectionAge time.Duration
	ConnectionGrace  time.Duration
	DrainDelay       time.Duration

	Redis          Redis
	PerSecondRedis Redis // for limits with a period of one second
	// PolicyPrefix keeps these consumers apart from others in the same Redis.
	PolicyPrefix string
	StoreTimeout time.Duration
	// SkipSpentCounters lets a flood past a limit go uncounted in ratelimit's keys.
	SkipSpentCounters bool
	MaxBuckets        int
	DataDir           string
	SnapshotInterval  time.Duration

	Answers   Answers
	MaxHeld   int
	NotifyURL string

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
	KeyPrefix string
	// RatelimitKeys keeps plain fixed windows where envoyproxy/ratelimit does.
	RatelimitKeys bool
	// ProbeAtLimit lets a call of no hits pass a bucket that is exactly empty.
	ProbeAtLimit bool
	// QuotaMode makes every descriptor a quota one.
	QuotaMode bool
}

// XDS says where rules come from if not from files.
type XDS struct {
	Addr                   string
	NodeID                 string
	NodeMetadata, Headers  map[string]string
	TLS                    TLS
	MinBackoff, MaxBackoff time.Duration
}

// TLS names the files of one end of a connection.
type TLS struct {
	On         bool // a client uses TLS even if nothing else is set
	Unverified bool // a client trusts any server
	Cert, Key  string
	CA         string // verifies the other end
	Name       string // that the other end's certificate must hold
}

// Redis says how to reach a Redis.
type Redis struct {
	URL          string
	PasswordFile string
	TLS          TLS
	Timeout      time.Duration // in place of StoreTimeout, if set
	// AWSCache, if set, is the name of an ElastiCache or MemoryDB cluster, which takes
	// the URL's user by AWS IAM. AWSService says which, and is ElastiCache if empty.
	AWSCache, AWSService, AWSRegion string
}

// Answers says what goes into an answer besides its statuses.
type Answers struct {
	RetryAfter, IETF, XRateLimit bool
	// envoyproxy/ratelimit's own three headers, on the response and the request.
	Response, Request                 LimitHeaders
	PerUnit                           bool // its pair of headers for each unit of time
	DecisionMetadata, RequestMetadata bool
	Shadow                            bool // never deny
}

// Tracing says where traces go. They are off unless it is On or has an Endpoint.
type Tracing struct {
	On       bool // send where the OTEL_ variables say
	Endpoint string
	GRPC     bool
	Ratio    float64
	// The OTEL_ variables win over Resource, and ResourceOverrides over them. Exported
	// metrics carry both too.
	Resource, ResourceOverrides map[string]string
}

// DefaultSettings returns the settings of tollgate serve without flags.
func DefaultSettings() Settings {
	headers := LimitHeaders{Limit: "RateLimit-Limit", Remaining: "RateLimit-Remaining", Reset: "RateLimit-Reset"}
	return Settings{
		XDS:      XDS{NodeID: "default", MinBackoff: 250 * time.Millisecond, MaxBackoff: 5 * time.Second},
		GRPCAddr: ":8081", HTTPAddr: ":8080", AdminAddr: "127.0.0.1:6070",
		MaxConnectionAge: 24 * time.Hour, ConnectionGrace: time.Hour, DrainDelay: 5 * time.Second,
		StoreTimeout: 250 * time.Millisecond, MaxBuckets: 5_000_000, SnapshotInterval: 30 * time.Second,
		Answers: Answers{RetryAfter: true, DecisionMetadata: true, Response: headers, Request: headers}, MaxHeld: 10_000,
		Tracing: Tracing{
			On:    cmp.Or(os.Getenv("OTEL_EXPORTER_OTLP_ENDPOINT"), os.Getenv("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT"), os.Getenv("OTEL_TRACES_EXPORTER")) != "",
			GRPC:  cmp.Or(os.Getenv("OTEL_EXPORTER_OTLP_TRACES_PROTOCOL"), os.Getenv("OTEL_EXPORTER_OTLP_PROTOCOL")) == "grpc",
			Ratio: 1, Resource: map[string]string{"service.name": "tollgate"},
		},
	}
}

// Validate reports settings that cannot work, or cannot work together.
func (s *Settings) Validate() error {
	var faults []error
	require := func(ok bool, format string, args ...any) {
		if !ok {
			faults = append(faults, fmt.Errorf(format, args...))
		}
	}
	require(s.Rules != "" || s.XDS.Addr != "", "--rules is required: a rule file, or a directory of them (or else --xds-addr)")
	require(s.Rules == "" || s.XDS.Addr == "", "rules come from --rules or from --xds-addr, not both")
	require((s.XDS.TLS.Cert == "") == (s.XDS.TLS.Key == ""), "--xds-tls-cert and --xds-tls-key go together")
	require(s.MaxBuckets > 0, "--max-buckets must be above 0")
	require(s.MaxHeld >= 0, "--max-held must not be negative")
	require(s.DrainDelay >= 0, "--drain-delay must not be negative")
	require(s.StoreTimeout > 0, "--store-timeout must be above 0")
	require(s.SyncInterval == 0 || s.SyncInterval >= time.Millisecond, "--sync-interval must be at least 1ms")
	require(s.SnapshotInterval > 0, "--snapshot-interval must be above 0")
	require(s.Tracing.Ratio >= 0 && s.Tracing.Ratio <= 1, "--trace-ratio must be from 0 to 1")
	require(isHTTP(s.NotifyURL), "--notify-url must be an http:// or https:// URL")
	require(isHTTP(s.Tracing.Endpoint), "--otlp-endpoint must be an http:// or https:// URL")

	require((s.GRPCTLS.Cert == "") == (s.GRPCTLS.Key == ""), "--grpc-tls-cert and --grpc-tls-key go together")
	require((s.Redis.TLS.Cert == "") == (s.Redis.TLS.Key == ""), "--redis-tls-cert and --redis-tls-key go together")
	require(s.Redis.AWSCache != "" || s.Redis.AWSService+s.Redis.AWSRegion == "", "the other --redis-aws-iam flags need --redis-aws-iam-cache")
	require(slices.Contains(awsServices, cmp.Or(s.Redis.AWSService, awsServices[0])), "--redis-aws-iam-service must be %s", oneOf(awsServices))
	require(s.GRPCTLS.CA == "" || s.GRPCTLS.Cert != "", "--grpc-tls-ca needs --grpc-tls-cert")
	require(s.GRPCTLS.Name == "" || s.GRPCTLS.CA != "", "--grpc-tls-name needs --grpc-tls-ca")
	require(s.Redis.URL != "" || s.Redis == Redis{} && s.PerSecondRedis == Redis{}, "the other Redis flags need --redis-url")
	return errors.Join(faults...)
}

func isHTTP(text string) bool {
	u, err := url.Parse(text)
	return text == "" || err == nil && (u.Scheme == "http" || u.Scheme == "https") && u.Host != ""
}
