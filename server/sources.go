package server

import (
	"context"
	"fmt"
	"log/slog"
	"os"

	"github.com/tollgate-rls/tollgate/config"
)

// A ruleSource is the rule files or the xDS server. Once it runs, its fields belong to
// the ruleLoader's lock.
type ruleSource struct {
	// name is what errors call it.
	name    string
	dialect config.Dialect
	// first is nil if its rules are still to come.
	first *config.Rules
	// changes is nil if they never change.
	changes config.Source
	sourceState
}

// A refusableSource tells its server whether each rule set was taken, as xDS does.
type refusableSource interface {
	RunRefusable(ctx context.Context, offer func(*config.Rules, error) error)
}

// openRules returns the sources that the settings name, the files first.
func openRules(settings *config.Settings, reload <-chan os.Signal, log *slog.Logger) ([]*ruleSource, error) {
	var sources []*ruleSource
	if settings.Rules != "" {
		files, err := openFiles(settings, reload, log)
		if err != nil {
			return nil, err
		}
		sources = append(sources, files)
	}
	if settings.XDS.Addr != "" {
		secure, err := settings.XDS.TLS.ForClient()
		if err != nil {
			return nil, err
		}
		sources = append(sources, &ruleSource{
			name:    "the xDS server",
			dialect: dialectOf(settings),
			changes: config.WatchXDS(settings.XDS, secure, settings.RuleOptions, log),
		})
	}
	return sources, nil
}

func openFiles(settings *config.Settings, reload <-chan os.Signal, log *slog.Logger) (*ruleSource, error) {
	dialect := fileDialectOf(settings)
	first, changes, err := config.WatchFiles(settings.Rules, dialect.RuleOptions, reload, log)
	// Envoy Gateway always asks for a start without rules, and means its own. A replica that
	// started without the files as well would take the place of one that enforces them.
	mayStartWithout := settings.ReadyWithoutRules && settings.XDS.Addr == ""
	if err != nil && !mayStartWithout {
		return nil, err
	}
	// After a fault there are no first rules, and the source reports it when it starts.
	return &ruleSource{
		name:    fmt.Sprintf("the rules at %s", settings.Rules),
		dialect: dialect,
		first:   first,
		changes: changes,
	}, nil
}

func dialectOf(settings *config.Settings) config.Dialect {
	return config.Dialect{RuleOptions: settings.RuleOptions, Translation: settings.Translation}
}

// fileDialectOf returns how rule files are read, which the drop-in may set apart from xDS.
func fileDialectOf(settings *config.Settings) config.Dialect {
	if settings.FileDialect == nil {
		return dialectOf(settings)
	}
	dialect := *settings.FileDialect
	dialect.Budget = settings.Budget
	return dialect
}
