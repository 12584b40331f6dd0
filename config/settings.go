package config

import (
	"errors"
	"fmt"
	"log/slog"
	"net/url"
	"time"
)

// Settings are everything that the service is told at start-up.
type Settings struct {
	Rules string
	RuleOptions

	GRPCAddr, HTTPAddr string
	GRPCTLS            TLS
	MaxConnectionAge   time.Duration
	ConnectionGrace    time.Duration
	DrainDelay         time.Duration

	Redis            Redis
	StoreTimeout     time.Duration
	KeyPrefix        string
	MaxBuckets       int
	DataDir          string
	SnapshotInterval time.Duration

	Answers   Answers
	MaxHeld   int
	NotifyURL string

	LogLevel slog.Level
	LogJSON  bool
	Tracing  Tracing
}

// TLS names the files of one end of a connection.
type TLS struct {
	Cert, Key string
	CA        string // verifies the other end
	Name      string // that the other end's certificate must hold
}

// Redis says how to reach a Redis.
type Redis struct {
	URL          string
	PasswordFile string
	TLS          TLS
}

// Answers says what goes into an answer besides its statuses.
type Answers struct {
	RetryAfter, IETF, XRateLimit bool
	DecisionMetadata             bool
	Shadow                       bool // never deny
}

// Tracing says where traces go. They are off unless there is an Endpoint.
type Tracing struct {
	Endpoint string
	GRPC     bool
	Ratio    float64
	Service  string
}

// DefaultSettings returns the settings of tollgate serve without flags.
func DefaultSettings() Settings {
	return Settings{
		RuleOptions: RuleOptions{SyncInterval: 100 * time.Millisecond},
		GRPCAddr:    ":8081", HTTPAddr: ":8080",
		MaxConnectionAge: 24 * time.Hour, ConnectionGrace: time.Hour, DrainDelay: 5 * time.Second,
		StoreTimeout: 250 * time.Millisecond, MaxBuckets: 5_000_000, SnapshotInterval: 30 * time.Second,
		Answers: Answers{RetryAfter: true, DecisionMetadata: true}, MaxHeld: 10_000,
		Tracing: Tracing{Ratio: 1, Service: "tollgate"},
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
	require(s.Rules != "", "--rules is required: a rule file, or a directory of them")
	require(s.MaxBuckets > 0, "--max-buckets must be above 0")
	require(s.MaxHeld >= 0, "--max-held must not be negative")
	require(s.DrainDelay >= 0, "--drain-delay must not be negative")
	require(s.StoreTimeout > 0, "--store-timeout must be above 0")
	require(s.SnapshotInterval > 0, "--snapshot-interval must be above 0")
	require(s.Tracing.Ratio >= 0 && s.Tracing.Ratio <= 1, "--trace-ratio must be from 0 to 1")
	require(isHTTP(s.NotifyURL), "--notify-url must be an http:// or https:// URL")
	require(isHTTP(s.Tracing.Endpoint), "--otlp-endpoint must be an http:// or https:// URL")

	require((s.GRPCTLS.Cert == "") == (s.GRPCTLS.Key == ""), "--grpc-tls-cert and --grpc-tls-key go together")
	require((s.Redis.TLS.Cert == "") == (s.Redis.TLS.Key == ""), "--redis-tls-cert and --redis-tls-key go together")
	require(s.GRPCTLS.CA == "" || s.GRPCTLS.Cert != "", "--grpc-tls-ca needs --grpc-tls-cert")
	require(s.GRPCTLS.Name == "" || s.GRPCTLS.CA != "", "--grpc-tls-name needs --grpc-tls-ca")
	require(s.Redis.URL != "" || s.Redis == Redis{}, "the other --redis flags need --redis-url")
	return errors.Join(faults...)
}

func isHTTP(text string) bool {
	u, err := url.Parse(text)
	return text == "" || err == nil && (u.Scheme == "http" || u.Scheme == "https") && u.Host != ""
}
