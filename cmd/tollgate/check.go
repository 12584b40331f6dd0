package main

import (
	"context"
	"errors"
	"fmt"
	"os/signal"
	"regexp"
	"slices"
	"strings"
	"syscall"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/tollgate-rls/tollgate/cmd/tollgate/internal/envoycheck"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/server"
)

// checkFlags say what check looks at, and how it answers.
type checkFlags struct {
	settings config.Settings
	envoy    envoyFlags
	redis    bool
	strict   bool
	asJSON   bool
}

func newCheck() *cobra.Command {
	c := &checkFlags{settings: config.DefaultSettings()}
	cmd := &cobra.Command{
		Use:   "check PATH...",
		Short: "Check rule files, and Envoy's config and Redis against them",
		Long: `Load rule files and directories as one rule set, as serve would.

It exits 0 with a summary, or 1 with every fault as file:line:column: message.
It also warns of what loads but cannot work, such as a pattern behind a wider one,
or a cost above its limit. With --strict, a warning makes it exit 1.

With --envoy, it also holds Envoy's config to the rules: a bootstrap config, a
config_dump, an EnvoyFilter or an EnvoyPatchPolicy, in YAML or JSON. It warns of a
wrong domain, a descriptor or a rule that never matches, a receipt that never comes
back, an amount that Envoy does not send, and a timeout shorter than a delay.

With --redis-url, it also tries what the rules need on that Redis, or every feature
if no rules are given. It uses scratch keys, which it deletes, and touches no others.
It reports the topology, versions, refused commands, eviction policy, persistence and
round trip, with a fix for each fault. A URL in a variable or the settings file is
used only with --redis, or another Redis flag.`,
		Example: `  tollgate check examples/envoy/rules.yaml
  tollgate check examples/envoy/rules.yaml --envoy examples/envoy/envoy.yaml --envoy-version 1.36
  tollgate check examples/envoy/rules.yaml --redis-url redis://redis:6379`,
		Args: needs(0, anyNumber),
		RunE: c.run,
	}
	f := cmd.Flags()
	f.StringVar(&c.settings.Rules, "rules", "", "rule file or directory, as serve takes it")
	f.BoolVar(&c.strict, "strict", false, "fail on warnings too")
	f.BoolVar(&c.asJSON, "json", false, "print every finding as JSON")
	f.StringArrayVar(&c.envoy.paths, "envoy", nil,
		"a `file` of Envoy's config to hold to the rules, or - for standard input; may be repeated")
	f.Var(&c.envoy.version, "envoy-version", "the Envoy that runs it, such as 1.36 (default: what a config_dump says)")
	f.BoolVar(&c.redis, "redis", false, "try the Redis that a variable or the settings file names")
	c.settings.AddRuleFlags(f)

	// These are serve's own, so that the check connects just as the service would.
	serveFlags := pflag.NewFlagSet("", pflag.ContinueOnError)
	c.settings.AddServeFlags(serveFlags)
	serveFlags.VisitAll(func(flag *pflag.Flag) {
		if isRedisFlag(flag) || flag.Name == "store-timeout" || flag.Name == "policy-prefix" {
			f.AddFlag(flag)
		}
	})
	f.Lookup("redis-url").Usage = "redis://, rediss:// or unix:// URL of a Redis to try"
	return cmd
}

func isRedisFlag(flag *pflag.Flag) bool { return strings.Contains(flag.Name, "redis-") }

// triesRedis goes by the command line, since a variable may be there only for serve's sake.
func (c *checkFlags) triesRedis(cmd *cobra.Command) bool {
	tries := c.redis
	cmd.Flags().Visit(func(flag *pflag.Flag) { tries = tries || isRedisFlag(flag) })
	return tries
}

// rulePaths lets arguments win over a --rules that is only in a variable or the settings file.
func (c *checkFlags) rulePaths(cmd *cobra.Command, args []string) []string {
	takesFlag := len(args) == 0 || cmd.Flags().Changed("rules")
	if takesFlag && c.settings.Rules != "" {
		return append([]string{c.settings.Rules}, args...)
	}
	return args
}

var redisURL = regexp.MustCompile(`^(rediss?|unix)://`)

func (c *checkFlags) run(cmd *cobra.Command, args []string) error {
	paths := c.rulePaths(cmd, args)
	if slices.ContainsFunc(paths, redisURL.MatchString) {
		// An error about a missing file would repeat the URL, with its password.
		return errors.New("a Redis URL goes after --redis-url")
	}
	if len(paths) == 0 && (!c.triesRedis(cmd) || len(c.envoy.paths) > 0) {
		return needs(1, anyNumber)(cmd, paths)
	}

	report := newCheckReport()
	source, err := c.check(cmd, paths, report)
	if err != nil && !c.asJSON {
		report.printFindings(cmd.ErrOrStderr())
		return err
	}
	if err != nil {
		report.add(levelFault, source, err)
	}

	verdict := report.verdict(c.strict)
	report.OK = verdict == nil
	if c.asJSON {
		return errors.Join(report.printJSON(cmd.OutOrStdout()), verdict)
	}
	report.printFindings(cmd.ErrOrStderr())
	report.printSummary(cmd.OutOrStdout())
	return verdict
}

// check fills in the report. If it cannot go on, it returns why, and the source of that.
func (c *checkFlags) check(cmd *cobra.Command, paths []string, report *checkReport) (source string, err error) {
	var rules *config.Rules // nil if only Redis is checked
	if len(paths) > 0 {
		rules, err = config.Load(paths, c.settings.RuleOptions)
		if err != nil {
			return "rules", err
		}
		report.addRules(rules)
	}

	misfits, err := c.envoy.check(cmd, rules, paths, c.settings.RuleOptions)
	if err != nil {
		return "envoy", err
	}
	for _, warning := range misfits.Warnings {
		report.add(levelWarning, "envoy", warning)
	}
	for _, note := range misfits.Notes {
		report.add(levelNote, "envoy", note)
	}

	if !c.triesRedis(cmd) {
		return "", nil
	}
	// A check that is interrupted still deletes its keys. A second signal ends it at once.
	ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGINT, syscall.SIGTERM)
	defer stop()
	context.AfterFunc(ctx, stop)
	found, err := server.CheckRedis(ctx, c.settings, rules)
	if err != nil {
		return "redis", err
	}
	for _, redis := range found {
		report.addRedis(redis)
	}
	return "", nil
}

// envoyFlags name the Envoy config that check holds to the rules.
type envoyFlags struct {
	paths   []string
	version envoycheck.Version
}

// check returns what does not fit.
func (f *envoyFlags) check(
	cmd *cobra.Command, rules *config.Rules, rulePaths []string, options config.RuleOptions,
) (envoycheck.Report, error) {
	if len(f.paths) == 0 {
		if f.version != 0 {
			return envoycheck.Report{}, errors.New("--envoy-version needs --envoy, with the config to check")
		}
		return envoycheck.Report{}, nil
	}
	var files []config.File
	for _, path := range f.paths {
		data, err := readFileOrStdin(cmd, path)
		if err != nil {
			return envoycheck.Report{}, fmt.Errorf("--envoy: %w", err)
		}
		if path == "-" {
			path = "standard input"
		}
		files = append(files, config.File{Name: path, Data: data})
	}

	return envoycheck.Check(rules, files, envoycheck.Options{
		RulePaths:   rulePaths,
		RuleOptions: options,
		Version:     f.version,
	})
}
