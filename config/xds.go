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

	"github.com/tollgate-rls/tollgate/internal/background"
	"github.com/tollgate-rls/tollgate/internal/yamlfile"
)

const xdsType = "type.googleapis.com/ratelimit.config.ratelimit.v3.RateLimitConfig"

// A snapshot cache answers a refusal with the same rules at once, so refusals after the
// first wait. It sends no correction meanwhile, which is why the longest wait is short.
const (
	minRefusalWait = 50 * time.Millisecond
	maxRefusalWait = time.Second
)

// A responseID tells one response from another. Its version alone will not do, since a
// restarted server counts from 1 again.
type responseID struct {
	version  string
	contents uint64 // a hash of the resources
	// tooLarge stands for any response that was too large to receive, of which no more is known.
	tooLarge bool
}

var responseSeed = maphash.MakeSeed()

func identify(response *discoveryv3.DiscoveryResponse) responseID {
	id := responseID{version: response.GetVersionInfo()}
	for _, resource := range response.GetResources() {
		// The hashes are added up, since the resources may come in any order.
		id.contents += maphash.Bytes(responseSeed, resource.GetValue())
	}
	return id
}

// An xdsWatcher subscribes to rules over the aggregated discovery service, in its
// state-of-the-world form: each response holds all of the rules.
type xdsWatcher struct {
	XDS
	secure  func() *tls.Config
	options RuleOptions
	log     *slog.Logger
	// refused is the latest response if that had a fault, and otherwise nil.
	refused *responseID
}

// WatchXDS returns a Source of the rules that an xDS server sends. secure is nil
// for a connection without TLS.
//
// The Source tells the server of rules that it refuses, and why. It reconnects for as long
// as it runs. A lost connection is logged, and is not passed on as an error.
func WatchXDS(settings XDS, secure func() *tls.Config, options RuleOptions, log *slog.Logger) Source {
	return &xdsWatcher{
		XDS:     settings,
		secure:  secure,
		options: options,
		log:     log,
	}
}

func (w *xdsWatcher) Run(ctx context.Context, apply func(*Rules, error)) {
	w.RunRefusable(ctx, func(rules *Rules, fault error) error {
		apply(rules, fault)
		return nil
	})
}

// RunRefusable is Run for a caller that may refuse sound rules, by returning the error to tell
// the server. They are offered again each time that the server sends them.
func (w *xdsWatcher) RunRefusable(ctx context.Context, offer func(*Rules, error) error) {
	backoff := w.MinBackoff
	for {
		err := w.subscribe(ctx, func(id responseID, rules *Rules, fault error) error {
			// Any response shows that the server is up, even one that is refused.
			backoff = w.MinBackoff
			return w.deliver(offer, id, rules, fault)
		})
		if ctx.Err() != nil {
			return
		}
		if isTooLarge(err) {
			fault := fmt.Errorf("the xDS response is too large; the most is 64 MiB, or a sixteenth of the memory limit: %w", err)
			_ = w.deliver(offer, responseID{tooLarge: true}, nil, fault)
		} else {
			w.log.Warn("no connection to the xDS server; any rules it sent stay in force", "server", w.Addr, "error", err)
		}

		// Half of the wait is random, so that replicas do not all come back together.
		wait := backoff/2 + rand.N(backoff/2+1)
		if !background.Sleep(ctx, wait) {
			return
		}
		backoff = min(2*backoff, w.MaxBackoff)
	}
}

// isTooLarge reports whether gRPC ended the stream for the size of a response. A server can
// send the same code for reasons of its own, so the text has to tell.
func isTooLarge(err error) bool {
	return status.Code(err) == codes.ResourceExhausted && strings.Contains(err.Error(), "received message")
}

// deliver passes on rules or their fault, but not a repeat of the last fault. It returns what
// to tell the server, which is nil if the rules were taken.
func (w *xdsWatcher) deliver(offer func(*Rules, error) error, id responseID, rules *Rules, fault error) error {
	if fault == nil {
		w.refused = nil
		return offer(rules, nil)
	}
	if w.refused != nil && *w.refused == id {
		return fault
	}
	w.refused = &id
	reported := fault
	if id.version != "" {
		reported = fmt.Errorf("xDS version %.100q: %w", id.version, fault)
	}
	_ = offer(nil, reported)
	return fault
}

// subscribe connects, and calls received for each response until the stream fails.
// received returns why the response is refused, or nil.
func (w *xdsWatcher) subscribe(ctx context.Context, received func(responseID, *Rules, error) error) error {
	conn, err := w.connect()
	if err != nil {
		return err
	}
	defer conn.Close()
	client := discoveryv3.NewAggregatedDiscoveryServiceClient(conn)
	withHeaders := metadata.NewOutgoingContext(ctx, metadata.New(w.Headers))
	stream, err := client.StreamAggregatedResources(withHeaders, grpc.MaxCallRecvMsgSize(w.maxResponseSize()))
	if err != nil {
		return err
	}

	// Each stream starts with no version: a restarted server counts from 1 again,
	// and would take an old version for its own.
	acceptedVersion := ""
	node := w.node()
	request := &discoveryv3.DiscoveryRequest{Node: node, TypeUrl: xdsType}
	var refusalWait time.Duration
	for {
		// A failure to send shows, with its cause, in Recv.
		_ = stream.Send(request)
		response, err := stream.Recv()
		if err != nil {
			return err
		}
		rules, fault := parseResources(response.GetResources(), w.options)
		fault = received(identify(response), rules, fault)

		// The next request is also the answer to this response. It accepts the rules by
		// giving their version, or refuses them with the earlier version and an error.
		request = &discoveryv3.DiscoveryRequest{Node: node, TypeUrl: xdsType, ResponseNonce: response.GetNonce()}
		if fault == nil {
			acceptedVersion = response.GetVersionInfo()
			refusalWait = 0
		} else {
			request.ErrorDetail = status.New(codes.InvalidArgument, fmt.Sprintf("%.4000s", fault)).Proto()
			if !background.Sleep(ctx, refusalWait) {
				return ctx.Err()
			}
			refusalWait = min(max(2*refusalWait, minRefusalWait), maxRefusalWait)
		}
		request.VersionInfo = acceptedVersion
	}
}

// connect makes a new client for each stream, which then has the latest TLS files.
func (w *xdsWatcher) connect() (*grpc.ClientConn, error) {
	// This is as often as gRPC servers allow a ping by default.
	const pingInterval = 5 * time.Minute
	security := insecure.NewCredentials()
	if w.secure != nil {
		security = credentials.NewTLS(w.secure())
	}
	return grpc.NewClient(w.Addr,
		grpc.WithTransportCredentials(security),
		grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: pingInterval}),
	)
}

// maxResponseSize keeps a response to a small part of the memory limit, since gRPC makes
// three copies of it before the budget can be asked.
func (w *xdsWatcher) maxResponseSize() int {
	const responsesInLimit = 16
	if w.options.Budget == nil {
		return yamlfile.MaxSize
	}
	return int(min(yamlfile.MaxSize, w.options.Budget.Limit()/responsesInLimit))
}

// node returns how this replica introduces itself to the server.
func (w *xdsWatcher) node() *corev3.Node {
	fields := map[string]*structpb.Value{}
	for key, value := range w.NodeMetadata {
		fields[key] = structpb.NewStringValue(value)
	}
	return &corev3.Node{Id: w.NodeID, Metadata: &structpb.Struct{Fields: fields}}
}
