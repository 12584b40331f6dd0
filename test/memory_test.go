package test

import (
	"bytes"
	endian "encoding/binary"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"

	rlsv3 "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"
	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"
	"google.golang.org/grpc"
	"google.golang.org/grpc/encoding/gzip"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

// peakMB returns the most memory that the process has had resident.
func (s *service) peakMB() int {
	s.t.Helper()
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", s.Cmd.Process.Pid))
	if err != nil {
		s.t.Skip("there is no /proc to read memory from")
	}
	kilobytes, err := strconv.Atoi(string(regexp.MustCompile(`VmHWM:\s*(\d+)`).FindSubmatch(text)[1]))
	testenv.Must(s.t, err)
	return kilobytes >> 10
}

func (s *service) growsAtMost(megabytes int, work func()) {
	s.t.Helper()
	before := s.peakMB()
	work()
	after := s.peakMB()
	s.t.Logf("the peak went from %d to %d MB", before, after)
	if after > before+megabytes {
		s.t.Errorf("it should grow by at most %d MB", megabytes)
	}
}

func (s *service) jsonRoutes() map[string]string {
	admin := "http://" + s.admin + "/v1/"
	return map[string]string{"json": "http://" + s.http + "/json", "explain": admin + "explain", "usage": admin + "usage", "reset": admin + "reset"}
}

func TestAJSONCallIsRefusedAsItsCountIsPassed(t *testing.T) {
	t.Parallel()
	s, empties := prepare(t, false, ruleList(t, yearly("k", 5))).start(), strings.Repeat("{},", 1_390_000)+"{}"
	s.growsAtMost(40, func() {
		for _, url := range s.jsonRoutes() {
			for body, want := range map[string]string{
				`{"domain": "d", "descriptors": [` + empties + `]}`:                     "limit of 1024 descriptors",
				`{"domain": "d", "descriptors": [{"\u0065ntries": [` + empties + `]}]}`: "limit of 1024 entries",
				`{"descriptors": ` + strings.Repeat("[{", 2_000_000):                    "not a RateLimitRequest",
			} {
				r := send(t, http.MethodPost, url, body)
				equal(t, "the status", r.status, 400)
				contains(t, r.body, want)
			}
		}
	})
	equal(t, "the invalid calls counted", s.metric("tollgate_calls_total", "invalid"), 2)
}

func TestLargeJSONCallsTakeTurns(t *testing.T) {
	onBothTransports(t)
	t.Parallel()
	body := `{"domain": "d", "descriptors": [{"entries": [{"key": "k", "value": "1"}, {"key": "pad", "value": "` + strings.Repeat("x", 4_000_000) + `"}]}]}`
	for _, route := range []string{"json", "usage"} {
		t.Run(route, func(t *testing.T) {
			s := prepare(t, false, ruleList(t, yearly("k", 5))).start()
			s.growsAtMost(120, func() {
				inParallel(24, 24, func(int) { equal(t, "the status", send(t, http.MethodPost, s.jsonRoutes()[route], body).status, 200) })
			})
		})
	}
}

func TestLargeGRPCCallsTakeTurns(t *testing.T) {
	onBothTransports(t)
	t.Parallel()
	call := testenv.Call("d", "k="+strings.Repeat("x", 4_000_000))
	zipped := []grpc.CallOption{grpc.UseCompressor(gzip.Name)}
	for name, options := range map[string][]grpc.CallOption{"standard": nil, "standard gzip": zipped, "framed": nil, "framed gzip": zipped} {
		t.Run(name, func(t *testing.T) {
			s := prepare(t, false, ruleList(t, yearly("k", 100)), "--grpc-transport", strings.Fields(name)[0]).start()
			client := rlsv3.NewRateLimitServiceClient(s.conn)
			s.growsAtMost(100, func() {
				inParallel(48, 48, func(int) {
					response, err := client.ShouldRateLimit(t.Context(), call, options...)
					equal(t, fmt.Sprint("the call passing, with the error ", err), passed(response), true)
				})
			})
			response, err := client.ShouldRateLimit(t.Context(), testenv.Call("d", "k="+strings.Repeat("x", 4<<20)), options...)
			testenv.Must(t, err)
			equal(t, "the code past 4 MiB", response.GetOverallCode(), rlsv3.RateLimitResponse_OVER_LIMIT)
		})
	}
}

// sendHalves opens streams that each announce 4 MiB, and sends as much of the first
// half as flow control allows. It returns the messages of those that are refused.
func sendHalves(t *testing.T, addr, method string, streams int) (refusals []string) {
	conn, err := net.Dial("tcp", addr)
	testenv.Must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	_, err = io.WriteString(conn, http2.ClientPreface)
	testenv.Must(t, err)
	framer := http2.NewFramer(conn, conn)
	framer.ReadMetaHeaders = hpack.NewDecoder(4096, nil)
	testenv.Must(t, framer.WriteSettings())

	unacknowledged, initial, granted, ended := 1, 65535, map[uint32]int{}, map[uint32]bool{}
	catchUp := func() {
		// Settings are acknowledged in order, and too many pings would end the connection.
		testenv.Must(t, framer.WriteSettings())
		for unacknowledged++; unacknowledged > 0; {
			frame, err := framer.ReadFrame()
			testenv.Must(t, err)
			switch f := frame.(type) {
			case *http2.SettingsFrame:
				if f.IsAck() {
					unacknowledged--
				} else if size, ok := f.Value(http2.SettingInitialWindowSize); ok {
					initial = int(size)
				}
			case *http2.WindowUpdateFrame:
				granted[f.StreamID] += int(f.Increment)
			case *http2.MetaHeadersFrame:
				ended[f.StreamID], refusals = true, append(refusals, fmt.Sprint(f.Fields))
			}
		}
	}
	var block bytes.Buffer
	encoder, half := hpack.NewEncoder(&block), make([]byte, 2<<20)
	endian.BigEndian.PutUint32(half[1:], 4<<20)
	for i := range streams {
		id := uint32(2*i + 1)
		block.Reset()
		for _, field := range [][2]string{{":method", "POST"}, {":scheme", "http"}, {":path", method}, {":authority", "a"}, {"content-type", "application/grpc"}} {
			testenv.Must(t, encoder.WriteField(hpack.HeaderField{Name: field[0], Value: field[1]}))
		}
		testenv.Must(t, framer.WriteHeaders(http2.HeadersFrameParam{StreamID: id, BlockFragment: block.Bytes(), EndHeaders: true}))
		for sent, before := 0, -1; sent > before && !ended[id]; {
			catchUp()
			for before = sent; sent < min(initial+granted[id], len(half)); {
				end := min(sent+16384, initial+granted[id], len(half))
				testenv.Must(t, framer.WriteData(id, false, half[sent:end]))
				sent = end
			}
		}
	}
	return refusals
}

func TestHalfSentGRPCCallsAreBounded(t *testing.T) {
	onBothTransports(t)
	t.Parallel()
	for _, method := range []string{
		"envoy.service.ratelimit.v3.RateLimitService/ShouldRateLimit", "grpc.health.v1.Health/Check",
		"grpc.reflection.v1.ServerReflection/ServerReflectionInfo",
	} {
		t.Run(method, func(t *testing.T) {
			s := prepare(t, false, ruleList(t, yearly("k", 5)), "--grpc-transport", "standard").start()
			s.growsAtMost(60, func() {
				refusals := sendHalves(t, s.grpc, "/"+method, 100)
				// A rate limit call is answered only once all of it has come.
				if "/"+method != shouldRateLimit {
					contains(t, strings.Join(refusals, "\n"), "too many large calls")
				}
			})
			s.await(1, "tollgate_overflows_total", "large_calls")
			equal(t, "the small calls admitted meanwhile", s.count(6, "k=1"), 5)
		})
	}
}
