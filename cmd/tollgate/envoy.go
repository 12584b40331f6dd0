package main

import (
	"fmt"
	"maps"
	"slices"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/tollgate-rls/tollgate/cmd/tollgate/internal/envoygen"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/usertext"
)

// envoyCommand holds the flags of envoy.
type envoyCommand struct {
	settings config.Settings
	options  envoygen.Options
	target   string
	targets  map[string]envoygen.Target
	// flagTargets has the target of each flag that only one reads.
	flagTargets map[string]string
}

func newEnvoy() *cobra.Command {
	e := &envoyCommand{
		settings:    config.DefaultSettings(),
		options:     envoygen.DefaultOptions(),
		flagTargets: map[string]string{},
		targets: map[string]envoygen.Target{
			"envoy":         new(envoygen.Bootstrap),
			"filters":       new(envoygen.Parts),
			"istio":         new(envoygen.Istio),
			"envoy-gateway": new(envoygen.Gateway),
		},
	}
	cmd := &cobra.Command{
		Use:   "envoy --rules PATH",
		Short: "Write the Envoy config that enforces the rules",
		Long: `Print an Envoy config that enforces the rules, with comments. The rules' entries say
where Envoy finds each key. The same rules and flags give the same text.

It exits 1, and prints no config, if a key has no source or a feature needs a later
Envoy than --envoy-version.`,
		Example: `  tollgate envoy --rules rules.yaml --upstream api.internal:8000 > envoy.yaml
  tollgate envoy --rules rules.yaml --for filters`,
		Args: needs(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error { return e.run(cmd) },
	}
	e.addFlags(cmd.Flags())
	return cmd
}

func (e *envoyCommand) targetNames() []string { return slices.Sorted(maps.Keys(e.targets)) }

func (e *envoyCommand) addFlags(f *pflag.FlagSet) {
	o := &e.options
	f.SortFlags = false
	f.StringVar(&e.settings.Rules, "rules", "", "rule file or directory")
	f.StringVar(&e.target, "for", "envoy", "what to write: envoy for a whole config, filters, istio or envoy-gateway")
	f.Var(&o.Version, "envoy-version", "refuse what this version of Envoy lacks, such as 1.36")
	f.StringVar(&o.Service, "service", o.Service, "Tollgate's gRPC `address`, or several with commas between")
	f.StringVar(&o.Upstream, "upstream", o.Upstream, "`address` of your API, or several with commas between")
	f.StringVar(&o.Listen, "listen", o.Listen, "`address` on which Envoy takes requests")
	f.IntVar(&o.TrustedHops, "trusted-hops", 0, "how many proxies before Envoy add to X-Forwarded-For")
	f.StringSliceVar(&o.BeforeAuth, "before-auth", nil, "`domains` to ask before authentication, so that wrong keys count")
	f.BoolVar(&o.FailOpen, "fail-open", false, "let requests through, unlimited and unbilled, when Tollgate gives no answer")
	f.DurationVar(&o.ServiceTimeout, "service-timeout", o.ServiceTimeout, "how long Tollgate has to answer, beyond any delay of the rules")
	f.DurationVar(&o.UpstreamTimeout, "upstream-timeout", o.UpstreamTimeout, "longest that your API may be silent")

	f.StringVar(&o.JWT.Keys, "jwks", "", "`file` or URL of the keys that verify JWTs; every request then needs one")
	f.StringVar(&o.JWT.CA, "jwks-ca", o.JWT.CA, "`file` of the authorities that an https URL of keys is checked against")
	f.StringVar(&o.JWT.Issuer, "jwt-issuer", "", "the `issuer` that a JWT must have")
	f.StringSliceVar(&o.JWT.Audiences, "jwt-audience", nil, "`audiences` of which a JWT must have one")
	f.BoolVar(&o.JWT.Optional, "jwt-optional", false, "let in a request with no JWT, as one that lacks every claim")
	f.StringVar(&o.JWT.Payload, "jwt-payload", o.JWT.Payload, "the payload_in_metadata `key` of your own jwt_authn filter")

	for _, name := range e.targetNames() {
		e.addTargetFlags(f, name)
	}

	// This is serve's own flag, so one variable or settings file tells both commands.
	serve := pflag.NewFlagSet("serve", pflag.ContinueOnError)
	e.settings.AddServeFlags(serve)
	headers := serve.Lookup("headers")
	headers.Usage = "the --headers of serve; if those show limits, Envoy adds none of its own"
	f.AddFlag(headers)
	e.settings.AddRuleFlags(f)
}

// addTargetFlags adds a target's flags, and notes whose they are.
func (e *envoyCommand) addTargetFlags(f *pflag.FlagSet, target string) {
	earlier := map[string]bool{}
	f.VisitAll(func(flag *pflag.Flag) { earlier[flag.Name] = true })
	e.targets[target].AddFlags(f)
	f.VisitAll(func(flag *pflag.Flag) {
		if !earlier[flag.Name] {
			e.flagTargets[flag.Name] = target
		}
	})
}

// refuseOthersFlags keeps a forgotten --for from printing the wrong kind of config.
func (e *envoyCommand) refuseOthersFlags(f *pflag.FlagSet) error {
	for _, name := range slices.Sorted(maps.Keys(e.flagTargets)) {
		if target := e.flagTargets[name]; target != e.target && f.Changed(name) {
			return fmt.Errorf("--%s needs --for %s", name, target)
		}
	}
	return nil
}

func (e *envoyCommand) run(cmd *cobra.Command) error {
	target := e.targets[e.target]
	if target == nil {
		return fmt.Errorf("--for: unknown target %q; %s", e.target, usertext.Hint(e.target, e.targetNames()))
	}
	if err := e.refuseOthersFlags(cmd.Flags()); err != nil {
		return err
	}
	if e.settings.Rules == "" {
		return errNoRulesFlag
	}
	rules, err := loadRules(cmd, []string{e.settings.Rules}, e.settings.RuleOptions)
	if err != nil {
		return err
	}
	answers := e.settings.Answers
	e.options.ServiceSendsHeaders = answers.IETF || answers.XRateLimit || answers.Response.On

	output, err := target.Generate(rules, e.options)
	if err != nil {
		return err
	}
	text, err := envoygen.Marshal(output.Documents...)
	if err != nil {
		return err
	}
	for _, warning := range output.Warnings {
		fmt.Fprintln(cmd.ErrOrStderr(), warning, "(warning)")
	}
	_, err = cmd.OutOrStdout().Write(text)
	return err
}
