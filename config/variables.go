package config

import (
	"log/slog"
	"os"
	"regexp"
	"slices"
	"strings"

	"github.com/spf13/pflag"

	"github.com/tollgate-rls/tollgate/internal/usertext"
)

const variablePrefix = "TOLLGATE_"

// variableName returns TOLLGATE_REDIS_URL for redis-url.
func variableName(flag string) string {
	return variablePrefix + strings.ToUpper(strings.ReplaceAll(flag, "-", "_"))
}

// notSettings matches NAME=value for what Kubernetes injects for a Service named tollgate
// or tollgate-something, and for what shell completion reads. The value tells an injected
// TOLLGATE_GRPC_PORT=tcp://10.0.0.1:8081 from a mistaken TOLLGATE_GRPC_PORT=8081.
var notSettings = regexp.MustCompile(`^TOLLGATE_((\w+_)?(SERVICE_HOST=|SERVICE_PORT(_\w+)?=|PORT=(tcp|udp|sctp)://|` +
	`PORT_\d+_(TCP|UDP|SCTP)(_PROTO|_PORT|_ADDR)?=)|ACTIVE_HELP=|COMPLETION_DESCRIPTIONS=)`)

// warnOfUnknownVariables logs each variable that looks like a setting and has no effect.
// It never logs a value, which may hold a password.
func warnOfUnknownVariables(log *slog.Logger, flagNames []string) {
	for _, entry := range slices.Sorted(slices.Values(os.Environ())) {
		name, value, _ := strings.Cut(entry, "=")
		if (name == variableName("redis-url") || name == variableName("notify-secret")) && value == "" {
			// This is most likely a missing secret. Without Redis, each replica would have
			// limits of its own, and without the other, posts would go unsigned.
			log.Warn("an empty variable is ignored", "variable", name)
		}
		// A name in the wrong case sets nothing, but was surely meant to.
		rest, hasPrefix := strings.CutPrefix(strings.ToUpper(name), variablePrefix)
		if !hasPrefix || notSettings.MatchString(entry) {
			continue
		}
		if slices.ContainsFunc(flagNames, func(flag string) bool { return variableName(flag) == name }) {
			continue
		}
		if closest := usertext.Closest(rest, flagNames); closest != "" {
			log.Warn("an unknown variable is ignored; did you mean "+variableName(closest)+"?", "variable", name)
		} else {
			log.Warn("an unknown variable is ignored", "variable", name)
		}
	}
}

// earlyLogger writes in the format that the flags ask for, before the service has its own.
func earlyLogger(flags *pflag.FlagSet) *slog.Logger {
	if format := flags.Lookup("log-format"); format != nil && format.Value.String() == "json" {
		return slog.New(slog.NewJSONHandler(flags.Output(), nil))
	}
	return slog.New(slog.NewTextHandler(flags.Output(), nil))
}
