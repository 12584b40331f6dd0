package config

import (
	"context"
	"crypto/tls"
	"fmt"
	"hash/maphash"
	"log/slog"
	"math/rand/v2"
	"strings"
	"time"

	corev3 "github.com/envoyproxy/go-control-plane/envoy/config/core/v3"
	discoveryv3 "github.com/envoyproxy/go-control-plane/envoy/service/discovery/v3"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/structpb"

	"github.com/tollgate-rls/tollgate/internal/yamlfile"
)

const xdsType = "type.googleapis.com/ratelimit.config.ratelimit.v3.RateLimitConfig"

// A snapshot cache answers a refusal with the same rules at once, so refusals after the
// first wait. It sends no correction meanwhile, which is why the longest wait is short.
const minRefusalWait, maxRefusalWait = 50 * time.Millisecond, time.Second

// An offer tells one response from another. Its version alone will not do, since a
// restarted server counts from 1 again.
type offer struct {
	version  string
	contents uint64
	tooLarge bool
}

var offerSeed = maphash.MakeSeed()

func offerOf(response *discoveryv3.DiscoveryResponse) offer {
	o := offer{version: response.GetVersionInfo()}
	for _, resource := range response.GetResources() {
		o.contents += maphash.Bytes(offerSeed, resource.GetValue()) // a sum, since they come in any order
	}
	return o
}

// An xdsWatcher subscribes to rules over ADS, state of the world.
type xdsWatcher struct {
	XDS
	secure  func() *tls.Config
	options RuleOptions
	log     *slog.Logger
	refused *offer // nil unless the latest was
}

// WatchXDS returns a Source of the rules that an xDS server sends. secure is nil
// for a connection without TLS.
func WatchXDS(settings XDS, secure func() *tls.Config, options RuleOptions, log *slog.Logger) Source {
	return &xdsWatcher{XDS: settings, secure: secure, options: options, log: log}
}

func (w *xdsWatcher) Run(ctx context.Context, apply func(*Rules, error)) {
	for backoff := w.MinBackoff; ; backoff = min(2*backoff, w.MaxBackoff) {
		err := w.subscribe(ctx, func(o offer, rules *Rules, err error) {
			backoff = w.MinBackoff
			w.report(apply, o, rules, err)
		})
		if ctx.Err() != nil {
			return
		}
		if status.Code(err) == codes.ResourceExhausted && strings.Contains(err.Error(), "received message") {
			w.report(apply, offer{tooLarge: true}, nil,
				fmt.Errorf("the xDS response is too large; the most is 64 MiB, or a sixteenth of the memory limit: %w", err))
		} else {
			w.log.Warn("no connection to the xDS server; any rules it sent stay in force", "server", w.Addr, "error", err)
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(backoff/2 + rand.N(backoff/2+1)):
		}
	}
}

// report passes on all but a repeat of the last refusal.
func (w *xdsWatcher) report(apply func(*Rules, error), o offer, rules *Rules, fault error) {
	switch {
	case fault == nil:
		w.refused = nil
		apply(rules, nil)
	case w.refused == nil || *w.refused != o:
		w.refused = &o
		if o.version != "" {
			fault = fmt.Errorf("xDS version %.100q: %w", o.version, fault)
		}
		apply(nil, fault)
	}
}

func (w *xdsWatcher) subscribe(ctx context.Context, received func(offer, *Rules, error)) error {
	security := insecure.NewCredentials()
	if w.secure != nil {
		security = credentials.NewTLS(w.secure())
	}
	// Five minutes is as often as gRPC servers allow a ping by default.
	conn, err := grpc.NewClient(w.Addr, grpc.WithTransportCredentials(security),
		grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: 5 * time.Minute}))
	if err != nil {
		return err
	}
	defer conn.Close()
	stream, err := discoveryv3.NewAggregatedDiscoveryServiceClient(conn).StreamAggregatedResources(
		metadata.NewOutgoingContext(ctx, metadata.New(w.Headers)), grpc.MaxCallRecvMsgSize(w.maxResponseSize()))
	if err != nil {
		return err
	}

	// Each stream starts with no version: a restarted server counts from 1 again,
	// and would take an old version for its own.
	node, accepted := w.node(), ""
	request := &discoveryv3.DiscoveryRequest{Node: node, TypeUrl: xdsType}
	var wait time.Duration
	for {
		// A failure to send shows, with its cause, in Recv.
		_ = stream.Send(request)
		response, err := stream.Recv()
		if err != nil {
			return err
		}
		rules, fault := parseResources(response.GetResources(), w.options)
		received(offerOf(response), rules, fault)
		request = &discoveryv3.DiscoveryRequest{Node: node, TypeUrl: xdsType, ResponseNonce: response.GetNonce()}
		if fault == nil {
			accepted, wait = response.GetVersionInfo(), 0
		} else {
			request.ErrorDetail = status.New(codes.InvalidArgument, fmt.Sprintf("%.4000s", fault)).Proto()
			select {
			case <-ctx.Done():
				return ctx.Err()
			case <-time.After(wait):
			}
			wait = min(max(2*wait, minRefusalWait), maxRefusalWait)
		}
		request.VersionInfo = accepted
	}
}

// maxResponseSize allows for gRPC making three copies of a response before the budget
// can be asked about it.
func (w *xdsWatcher) maxResponseSize() int {
	if w.options.Budget == nil {
		return yamlfile.MaxSize
	}
	return int(min(yamlfile.MaxSize, w.options.Budget.Limit()/16))
}

func (w *xdsWatcher) node() *corev3.Node {
	fields := map[string]*structpb.Value{}
	for key, value := range w.NodeMetadata {
		fields[key] = structpb.NewStringValue(value)
	}
	return &corev3.Node{Id: w.NodeID, Metadata: &structpb.Struct{Fields: fields}}
}
