package main

import (
	"context"
	"fmt"
	"io"
	"strings"
	"time"

	rlsv3 "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"
	"github.com/spf13/cobra"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/encoding/protojson"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/usertext"
)

func newCall() *cobra.Command {
	var (
		flags   callFlags
		address string
		timeout time.Duration
		asJSON  bool
		files   config.TLS
	)
	cmd := &cobra.Command{
		Use:   "call DOMAIN k=v,k=v...",
		Short: "Ask a running server, as Envoy would",
		Long: `Send one call to a running server over gRPC. It is charged like any other.
The exit status is 0 for OK, 2 for OVER_LIMIT and 1 for an error.

` + descriptorHelp,
		Example: `  tollgate call maps developer=alice,api=geocode
  tollgate call --hits 0 maps remote_address=192.0.2.7`,
		Args: needs(2, -1),
		RunE: func(cmd *cobra.Command, args []string) error {
			call, err := flags.parse(args)
			if err != nil {
				return err
			}
			conn, err := dial(address, files)
			if err != nil {
				return err
			}
			defer conn.Close()
			ctx, cancel := context.WithTimeout(cmd.Context(), timeout)
			defer cancel()
			response, err := rlsv3.NewRateLimitServiceClient(conn).ShouldRateLimit(ctx, toProto(call))
			if err != nil {
				return fmt.Errorf("calling %s: %v: %s", address, status.Code(err), status.Convert(err).Message())
			}

			if asJSON {
				fmt.Fprintln(cmd.OutOrStdout(), protojson.Format(response))
			} else {
				printResponse(cmd.OutOrStdout(), args[1:], response)
			}
			if response.GetOverallCode() == rlsv3.RateLimitResponse_OVER_LIMIT {
				return errOverLimit
			}
			return nil
		},
	}
	f := cmd.Flags()
	f.SortFlags = false
	f.StringVar(&address, "grpc-addr", "127.0.0.1:8081", "the server's gRPC `address`: host:port or unix:PATH")
	flags.add(f)
	f.DurationVar(&timeout, "timeout", 5*time.Second, "how long to wait for the answer")
	f.BoolVar(&asJSON, "json", false, "print the whole answer as JSON")
	f.BoolVar(&files.On, "tls", false, "use TLS; any other --tls flag implies it")
	files.AddFlags(f, "", "the server")
	return cmd
}

func dial(address string, files config.TLS) (*grpc.ClientConn, error) {
	current, err := files.ForClient()
	if err != nil {
		return nil, err
	}
	security := insecure.NewCredentials()
	if current != nil {
		security = credentials.NewTLS(current())
	}
	return grpc.NewClient(address, grpc.WithTransportCredentials(security))
}

func printResponse(w io.Writer, descriptors []string, response *rlsv3.RateLimitResponse) {
	fmt.Fprintln(w, response.GetOverallCode())
	for i, s := range response.GetStatuses()[:min(len(descriptors), len(response.GetStatuses()))] {
		fmt.Fprintf(w, "  %s: %s\n", descriptors[i], describeStatus(s))
	}
	for _, header := range append(response.GetResponseHeadersToAdd(), response.GetRequestHeadersToAdd()...) {
		fmt.Fprintf(w, "  header %s: %s\n", header.GetKey(), header.GetValue())
	}
	if metadata := response.GetDynamicMetadata(); metadata != nil {
		fmt.Fprintf(w, "  metadata %s\n", protojson.MarshalOptions{}.Format(metadata))
	}
}

func describeStatus(s *rlsv3.RateLimitResponse_DescriptorStatus) string {
	limit := s.GetCurrentLimit()
	switch {
	case limit == nil && s.GetCode() == rlsv3.RateLimitResponse_OVER_LIMIT:
		return "OVER_LIMIT, by a hidden limit"
	case limit == nil && s.GetLimitRemaining() > 0:
		return "unlimited"
	case limit == nil:
		return "no limit applies"
	case limit.GetUnit() == rlsv3.RateLimitResponse_RateLimit_UNKNOWN:
		return fmt.Sprintf("%v, %d left of %d in flight", s.GetCode(), s.GetLimitRemaining(), limit.GetRequestsPerUnit())
	}
	period := strings.ToLower(limit.GetUnit().String())
	if n := limit.GetUnitMultiplier().GetValue(); n > 1 {
		period = count(int(n), period)
	}
	return fmt.Sprintf("%v, %d left of %d per %s, reset in %s", s.GetCode(), s.GetLimitRemaining(),
		limit.GetRequestsPerUnit(), period, usertext.Roughly(s.GetDurationUntilReset().GetSeconds()))
}
