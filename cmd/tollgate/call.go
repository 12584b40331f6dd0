package main

import (
	"context"
	"fmt"
	"io"
	"slices"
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

// A callCommand holds the flags of call.
type callCommand struct {
	call    callFlags
	address string
	timeout time.Duration
	asJSON  bool
	tls     config.TLS
}

func newCall() *cobra.Command {
	c := new(callCommand)
	cmd := &cobra.Command{
		Use:   "call DOMAIN k=v,k=v...",
		Short: "Ask a running server, as Envoy would",
		Long: `Send one call to a running server over gRPC. It is charged like any other.
The exit status is 0 for OK, 2 for OVER_LIMIT and 1 for an error.

` + descriptorHelp,
		Example: `  tollgate call maps developer=alice,api=geocode
  tollgate call --hits 0 maps remote_address=192.0.2.7`,
		Args: needs(2, anyNumber),
		RunE: c.run,
	}
	f := cmd.Flags()
	f.SortFlags = false
	f.StringVar(&c.address, "grpc-addr", "127.0.0.1:8081", "the server's gRPC `address`: host:port or unix:PATH")
	c.call.add(f)
	f.DurationVar(&c.timeout, "timeout", 5*time.Second, "how long to wait for the answer")
	f.BoolVar(&c.asJSON, "json", false, "print the whole answer as JSON")
	f.BoolVar(&c.tls.On, "tls", false, "use TLS; any other --tls flag implies it")
	c.tls.AddFlags(f, "", "the server")
	return cmd
}

func (c *callCommand) run(cmd *cobra.Command, args []string) error {
	call, err := c.call.parse(args)
	if err != nil {
		return err
	}
	response, err := c.send(cmd.Context(), toProto(call))
	if err != nil {
		return err
	}

	if c.asJSON {
		fmt.Fprintln(cmd.OutOrStdout(), protojson.Format(response))
	} else {
		printResponse(cmd.OutOrStdout(), args[1:], response)
	}
	if response.GetOverallCode() == rlsv3.RateLimitResponse_OVER_LIMIT {
		return errOverLimit
	}
	return nil
}

// send makes one call, over a connection of its own.
func (c *callCommand) send(ctx context.Context, request *rlsv3.RateLimitRequest) (*rlsv3.RateLimitResponse, error) {
	conn, err := dial(c.address, c.tls)
	if err != nil {
		return nil, err
	}
	defer conn.Close()

	// gRPC connects only when it is first used, so the timeout covers that too.
	ctx, cancel := context.WithTimeout(ctx, c.timeout)
	defer cancel()
	response, err := rlsv3.NewRateLimitServiceClient(conn).ShouldRateLimit(ctx, request)
	if err != nil {
		return nil, fmt.Errorf("calling %s: %v: %s", c.address, status.Code(err), status.Convert(err).Message())
	}
	return response, nil
}

func dial(address string, files config.TLS) (*grpc.ClientConn, error) {
	currentTLS, err := files.ForClient()
	if err != nil {
		return nil, err
	}
	security := insecure.NewCredentials()
	if currentTLS != nil {
		security = credentials.NewTLS(currentTLS())
	}
	return grpc.NewClient(address, grpc.WithTransportCredentials(security))
}

// printResponse prints each descriptor as it was typed, with its status.
func printResponse(w io.Writer, descriptors []string, response *rlsv3.RateLimitResponse) {
	fmt.Fprintln(w, response.GetOverallCode())

	// Statuses are in the order of the descriptors, but a server is not trusted to send as many.
	statuses := response.GetStatuses()
	for i := range min(len(descriptors), len(statuses)) {
		fmt.Fprintf(w, "  %s: %s\n", descriptors[i], describeStatus(statuses[i]))
	}
	for _, header := range slices.Concat(response.GetResponseHeadersToAdd(), response.GetRequestHeadersToAdd()) {
		fmt.Fprintf(w, "  header %s: %s\n", header.GetKey(), header.GetValue())
	}
	if metadata := response.GetDynamicMetadata(); metadata != nil {
		// Without options this is one line, where protojson.Format would indent it.
		fmt.Fprintf(w, "  metadata %s\n", protojson.MarshalOptions{}.Format(metadata))
	}
}

func describeStatus(s *rlsv3.RateLimitResponse_DescriptorStatus) string {
	limit := s.GetCurrentLimit()
	if limit == nil {
		return describeStatusWithoutLimit(s)
	}
	left := fmt.Sprintf("%v, %d left of %d", s.GetCode(), s.GetLimitRemaining(), limit.GetRequestsPerUnit())

	// The protocol has no unit for requests in flight, so such a limit comes with none.
	if limit.GetUnit() == rlsv3.RateLimitResponse_RateLimit_UNKNOWN {
		return left + " in flight"
	}
	period := strings.ToLower(limit.GetUnit().String())
	if multiplier := limit.GetUnitMultiplier().GetValue(); multiplier > 1 {
		period = count(int(multiplier), period)
	}
	reset := usertext.Roughly(s.GetDurationUntilReset().GetSeconds())
	return fmt.Sprintf("%s per %s, reset in %s", left, period, reset)
}

// describeStatusWithoutLimit tells apart the three reasons why a status names no limit.
func describeStatusWithoutLimit(s *rlsv3.RateLimitResponse_DescriptorStatus) string {
	switch {
	case s.GetCode() == rlsv3.RateLimitResponse_OVER_LIMIT:
		return "OVER_LIMIT, by a hidden limit"
	case s.GetLimitRemaining() > 0:
		return "unlimited"
	default:
		return "no limit applies"
	}
}
