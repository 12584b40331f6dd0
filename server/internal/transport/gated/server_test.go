package gated

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"io"
	"net"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/encoding"
	_ "google.golang.org/grpc/encoding/gzip"
	protocodec "google.golang.org/grpc/encoding/proto"
	"google.golang.org/grpc/health"
	healthv1 "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/protobuf/proto"

	"github.com/tollgate-rls/tollgate/server/internal/transport/wire"
	"github.com/tollgate-rls/tollgate/test/testenv"
)

type grpcServer interface {
	grpc.ServiceRegistrar
	Serve(net.Listener) error
	Stop()
}

// serveHealth returns a function that posts a body as a health check, and returns its status.
func serveHealth(t *testing.T, server grpcServer) func(encoding string, body io.Reader) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	testenv.Must(t, err)
	healthv1.RegisterHealthServer(server, health.NewServer())
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(server.Stop)
	transport := &http.Transport{Protocols: new(http.Protocols)}
	transport.Protocols.SetUnencryptedHTTP2(true)
	return func(encoding string, body io.Reader) string {
		request, err := http.NewRequestWithContext(t.Context(), http.MethodPost, "http://"+listener.Addr().String()+healthv1.Health_Check_FullMethodName, body)
		testenv.Must(t, err)
		request.Header = http.Header{"Content-Type": {"application/grpc"}, "Grpc-Encoding": {encoding}}
		response, err := transport.RoundTrip(request)
		testenv.Must(t, err)
		defer response.Body.Close()
		_, _ = io.Copy(io.Discard, response.Body)
		both := func(name string) string { return response.Header.Get(name) + response.Trailer.Get(name) }
		return both("Grpc-Status") + " " + both("Grpc-Message")
	}
}

func prefixed(format byte, message []byte) []byte {
	return append(binary.BigEndian.AppendUint32([]byte{format}, uint32(len(message))), message...)
}

func TestTheGateAnswersAsGRPCDoes(t *testing.T) {
	check := func(size int) []byte {
		message, _ := proto.Marshal(&healthv1.HealthCheckRequest{Service: strings.Repeat("x", size)})
		return message
	}
	zipped := func(level int, message []byte) []byte {
		var out bytes.Buffer
		writer, _ := gzip.NewWriterLevel(&out, level)
		_, _ = writer.Write(message)
		_ = writer.Close()
		return out.Bytes()
	}
	const fits = 4<<20 - 5
	small, large := prefixed(0, check(0)), prefixed(0, check(300_000))
	gated, standard := serveHealth(t, NewServer(grpc.NewServer(), wire.NewGate(func() {}), encoding.GetCodecV2(protocodec.Name))), serveHealth(t, grpc.NewServer())
	for name, body := range map[string][]byte{
		"nothing": nil, "small": small, "large": large, "largest": prefixed(0, check(fits)), "too large": prefixed(0, check(fits+1))[:9],
		"half a header": small[:3], "half a small one": prefixed(0, check(9))[:8], "half a large one": large[:100_000],
		"two small": slices.Concat(small, small), "two large": slices.Concat(large, large), "unknown format": prefixed(2, nil),
		"not protobuf": prefixed(0, []byte{0xFF}), "not gzip": prefixed(1, check(20)), "cut gzip": prefixed(1, zipped(1, check(99_999))[:40]),
		"small gzip": prefixed(1, zipped(1, nil)), "large gzip": prefixed(1, zipped(0, check(300_000))),
		"largest gzip": prefixed(1, zipped(1, check(fits))), "too large gzip": prefixed(1, zipped(1, check(fits+1))),
	} {
		for _, encoding := range []string{"identity", "gzip"} {
			if got, want := gated(encoding, bytes.NewReader(body)), standard(encoding, bytes.NewReader(body)); got != want {
				t.Errorf("%s with %s gave %q, want %q", name, encoding, got, want)
			}
		}
	}
}

func TestAStalledLargeCallLosesItsTurn(t *testing.T) {
	server, late := NewServer(grpc.NewServer(), wire.NewGate(func() {}), encoding.GetCodecV2(protocodec.Name)), make(chan time.Time)
	close(late)
	server.after = func(time.Duration) <-chan time.Time { return late }
	post := serveHealth(t, server)
	for range 5 { // more than there are turns
		body, sender := io.Pipe()
		go func() { _, _ = sender.Write(prefixed(0, make([]byte, 1<<20))[:9]) }()
		if got, want := post("identity", body), "4 the call did not arrive within 30s"; got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}
