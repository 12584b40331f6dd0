package main

import (
	"github.com/spf13/cobra"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/server"
)

func newServe() *cobra.Command {
	settings := config.DefaultSettings()
	cmd := &cobra.Command{
		Use:   "serve --rules PATH",
		Short: "Run the service",
		Long: `Run the service, with buckets in memory or, given --redis-url, in Redis.

Rules are reloaded when they change, and on SIGHUP. SIGTERM drains and then
stops; SIGINT stops without draining.`,
		Example: `  tollgate serve --rules examples/envoy/rules.yaml
  tollgate serve --rules /etc/tollgate --redis-url redis://redis:6379`,
		Args: needs(0, 0),
		RunE: func(*cobra.Command, []string) error { return server.Run(settings) },
	}
	settings.AddServeFlags(cmd.Flags())
	return cmd
}
