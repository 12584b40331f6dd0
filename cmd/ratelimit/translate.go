package main

import (
	"errors"
	"log/slog"
	"path/filepath"
	"strings"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
)

// translate turns envoyproxy/ratelimit's variables into settings. docs/migration.md
// lists those that are read here, and why the rest have nothing to do.
//
// Most variables are read even when the feature that they belong to is off. So a malformed
// one is a fault either way, and the test that holds the manual to this code sees them
// without having to turn anything on.
func translate(getenv func(string) string) (config.Settings, error) {
	settings := config.DefaultSettings()
	e := &environment{get: getenv}

	translateCounting(e, &settings)
	translateAnswers(e, &settings)
	translateListeners(e, &settings)
	translateGRPCTLS(e, &settings)
	translateRules(e, &settings)
	translateRedis(e, &settings)
	translateLogs(e, &settings)
	translateTracing(e, &settings)
	translateStats(e, &settings)
	refuseUnsupported(e)

	return settings, errors.Join(e.faults...)
}

func translateCounting(e *environment, s *config.Settings) {
	// No variable chooses these. They are how envoyproxy/ratelimit always behaves.
	s.Algorithm = backend.FixedWindow
	s.OnStoreError = backend.FailError
	s.RatelimitSyntax = true
	s.RatelimitKeys = true
	s.ProbeAtLimit = true

	// A denied call is charged to all its limits, or with this variable only to the one
	// that is over.
	s.Overdraws = e.flag("STOP_CACHE_KEY_INCREMENT_WHEN_OVERLIMIT", false)
	s.Always = !s.Overdraws

	s.CalendarMonths = e.flag("USE_CALENDAR_MONTH_RATE_LIMIT", false)
	s.KeyPrefix = e.get("CACHE_KEY_PREFIX")
	s.QuotaMode = e.flag("QUOTA_MODE", false)
}

func translateAnswers(e *environment, s *config.Settings) {
	s.JSONErrorsAs400 = true
	s.Answers = config.Answers{
		Response:        readLimitHeaders(e, "LIMIT_RESPONSE_HEADERS_ENABLED", "LIMIT_", s.Answers.Response),
		Request:         readLimitHeaders(e, "LIMIT_REQUEST_HEADERS_ENABLED", "LIMIT_REQUEST_", s.Answers.Request),
		PerUnit:         e.flag("LIMIT_PER_UNIT_HEADERS_ENABLED", false),
		RequestMetadata: e.flag("RESPONSE_DYNAMIC_METADATA", false),
		Shadow:          e.flag("SHADOW_MODE", false),
	}
}

// readLimitHeaders reads whether a set of headers is sent, and what each is called.
func readLimitHeaders(e *environment, switchVariable, prefix string, defaults config.LimitHeaders) config.LimitHeaders {
	return config.LimitHeaders{
		On:        e.flag(switchVariable, false),
		Limit:     e.text(prefix+"LIMIT_HEADER", defaults.Limit),
		Remaining: e.text(prefix+"REMAINING_HEADER", defaults.Remaining),
		Reset:     e.text(prefix+"RESET_HEADER", defaults.Reset),
	}
}

func translateListeners(e *environment, s *config.Settings) {
	const everywhere = "0.0.0.0"
	s.HTTPAddr = e.address("HOST", everywhere, "PORT", 8080)

	// The admin listener stands in for envoyproxy/ratelimit's debug listener.
	s.AdminAddr = e.address("DEBUG_HOST", everywhere, "DEBUG_PORT", 6070)
	s.DebugRoutes = true

	s.GRPCAddr = e.address("GRPC_HOST", everywhere, "GRPC_PORT", 8081)
	if path := e.get("GRPC_UDS"); path != "" {
		s.GRPCAddr = "unix:" + path
	}
	s.MaxConnectionAge = e.duration("GRPC_MAX_CONNECTION_AGE", s.MaxConnectionAge)
	s.ConnectionGrace = e.duration("GRPC_MAX_CONNECTION_AGE_GRACE", s.ConnectionGrace)
}

func translateGRPCTLS(e *environment, s *config.Settings) {
	files := config.TLS{
		Cert: e.get("GRPC_SERVER_TLS_CERT"),
		Key:  e.get("GRPC_SERVER_TLS_KEY"),
		CA:   e.get("GRPC_CLIENT_TLS_CACERT"),
		Name: e.get("GRPC_CLIENT_TLS_SAN"),
	}
	if !e.flag("GRPC_SERVER_USE_TLS", false) {
		return
	}
	s.GRPCTLS = files
	if files.Cert == "" || files.Key == "" {
		e.fault("GRPC_SERVER_USE_TLS", "it needs GRPC_SERVER_TLS_CERT and GRPC_SERVER_TLS_KEY")
	}
	if files.Name != "" && files.CA == "" {
		e.fault("GRPC_CLIENT_TLS_SAN", "it checks nothing without GRPC_CLIENT_TLS_CACERT")
	}
}

func translateRules(e *environment, s *config.Settings) {
	s.MergeDomains = e.flag("MERGE_DOMAIN_CONFIG", false)
	s.ReadyWithoutRules = e.flag("FORCE_START_WITHOUT_INITIAL_CONFIG", false)
	s.ReadyNeedsDomain = e.flag("HEALTHY_WITH_AT_LEAST_ONE_CONFIG_LOADED", false)

	app := e.text("RUNTIME_APPDIRECTORY", "config")
	// envoyproxy/ratelimit compares the starts of names with this, so a longer path has no siblings.
	isName := !strings.Contains(app, "/") && !strings.HasPrefix(app, ".")
	watchesRoot := e.flag("RUNTIME_WATCH_ROOT", true)
	path := filepath.Join(
		e.text("RUNTIME_ROOT", "/srv/runtime_data/current"),
		e.get("RUNTIME_SUBDIRECTORY"),
		app,
	)
	xds := readXDS(e, s.XDS)
	if e.word("CONFIG_TYPE", "FILE", "GRPC_XDS_SOTW") == "FILE" {
		s.Rules = path
		s.RatelimitSiblings = watchesRoot && isName
	} else {
		s.XDS = xds
	}
}

func readXDS(e *environment, defaults config.XDS) config.XDS {
	xds := config.XDS{
		Addr:         e.text("CONFIG_GRPC_XDS_SERVER_URL", "localhost:18000"),
		NodeID:       e.text("CONFIG_GRPC_XDS_NODE_ID", defaults.NodeID),
		NodeMetadata: map[string]string{},
		Headers:      e.pairs("CONFIG_GRPC_XDS_CLIENT_ADDITIONAL_HEADERS"),
		MinBackoff:   e.duration("XDS_CLIENT_BACKOFF_INITIAL_INTERVAL", defaults.MinBackoff),
	}
	// The default for the longest wait must not be below a first wait that was raised.
	xds.MaxBackoff = e.duration("XDS_CLIENT_BACKOFF_MAX_INTERVAL", max(defaults.MaxBackoff, xds.MinBackoff))

	// Unlike the headers, these are key=value, and an item of another form is passed over.
	for _, item := range e.list("CONFIG_GRPC_XDS_NODE_METADATA") {
		if key, value, ok := strings.Cut(item, "="); ok {
			xds.NodeMetadata[key] = value
		}
	}

	files := config.TLS{
		On:   true,
		Cert: e.get("CONFIG_GRPC_XDS_CLIENT_TLS_CERT"),
		Key:  e.get("CONFIG_GRPC_XDS_CLIENT_TLS_KEY"),
		CA:   e.get("CONFIG_GRPC_XDS_SERVER_TLS_CACERT"),
		Name: e.get("CONFIG_GRPC_XDS_SERVER_TLS_SAN"),
	}
	if e.flag("CONFIG_GRPC_XDS_SERVER_USE_TLS", false) {
		xds.TLS = files
	}
	return xds
}

func translateLogs(e *environment, s *config.Settings) {
	switch e.word("LOG_LEVEL", "warn", "warning", "trace", "debug", "info", "error", "fatal", "panic") {
	case "trace", "debug":
		s.LogLevel = slog.LevelDebug
	case "info":
		s.LogLevel = slog.LevelInfo
	case "warn", "warning":
		s.LogLevel = slog.LevelWarn
	default:
		s.LogLevel = slog.LevelError
	}

	s.LogJSON = strings.EqualFold(e.get("LOG_FORMAT"), "json")
	if s.LogJSON {
		// Whatever reads the logs expects envoyproxy/ratelimit's keys.
		s.LogTimeKey = "@timestamp"
		s.LogMessageKey = "@message"
	}
}

func translateTracing(e *environment, s *config.Settings) {
	// As in envoyproxy/ratelimit, an endpoint alone turns nothing on.
	hasExporter := e.get("OTEL_TRACES_EXPORTER") != ""
	on := e.flag("TRACING_ENABLED", hasExporter)

	overGRPC := s.Tracing.GRPC
	if e.get("TRACING_EXPORTER_PROTOCOL") != "" {
		overGRPC = e.word("TRACING_EXPORTER_PROTOCOL", "http", "grpc") == "grpc"
	}

	// A rate outside 0 to 1 is no fault. It means never, or always.
	rate := e.number("TRACING_SAMPLING_RATE", 1)
	s.Tracing = config.Tracing{
		On:       on,
		GRPC:     overGRPC,
		Ratio:    min(max(rate, 0), 1),
		Resource: map[string]string{"service.name": "RateLimit"},
		ResourceOverrides: map[string]string{
			"service.name":        e.get("TRACING_SERVICE_NAME"),
			"service.namespace":   e.get("TRACING_SERVICE_NAMESPACE"),
			"service.instance.id": e.get("TRACING_SERVICE_INSTANCE_ID"),
		},
	}
}

// refuseUnsupported faults the variables that cannot be honoured, and that would change how
// calls are counted if they were ignored.
func refuseUnsupported(e *environment) {
	if e.word("BACKEND_TYPE", "redis", "memcache") != "redis" {
		e.fault("BACKEND_TYPE", "Memcached is not supported, since it cannot decide a call atomically; use Redis")
	}
	if !e.flag("ENABLE_NEGATIVE_HITS", true) {
		e.fault("ENABLE_NEGATIVE_HITS", "refunds cannot be turned off; stop sending is_negative_hits instead")
	}
}
