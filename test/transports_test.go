package test

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"maps"
	"math/rand/v2"
	"net"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	rlsv3 "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"
	"golang.org/x/net/http2"
	"google.golang.org/protobuf/proto"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

const shouldRateLimit = "/envoy.service.ratelimit.v3.RateLimitService/ShouldRateLimit"

func bothTransports(t *testing.T, rules string) (framed, standard *service) {
	return serve(t, rules, "--grpc-transport", "framed"), serve(t, rules, "--grpc-transport", "standard")
}

func TestH2specPassesWhereverItDoesOnGRPCGo(t *testing.T) {
	t.Parallel()
	framed, standard := bothTransports(t, ruleList(t))
	// A case that fails takes its whole timeout, so the sections run side by side.
	sections := []string{"generic/1", "generic/2", "generic/3", "generic/4", "generic/5", "http2/3", "http2/4", "http2/5", "http2/6", "http2/7", "http2/8", "hpack"}
	tool := testenv.Tool(t, "h2spec")
	passing := func(s *service, section string) []string {
		output, _ := exec.Command(tool, "-h", "127.0.0.1", "-p", testenv.Port(s.grpc), "-o", "3", section).Output()
		return regexp.MustCompile(`✔ \d+: .*`).FindAllString(string(output), -1)
	}
	var framedPasses, standardPasses atomic.Int64
	inParallel(len(sections), len(sections), func(i int) {
		ours, theirs := passing(framed, sections[i]), passing(standard, sections[i])
		framedPasses.Add(int64(len(ours)))
		standardPasses.Add(int64(len(theirs)))
		for _, name := range theirs {
			// Some cases turn on timing, so a difference must show twice.
			if !slices.Contains(ours, name) && !slices.Contains(passing(framed, sections[i]), name) && slices.Contains(passing(standard, sections[i]), name) {
				t.Errorf("only grpc-go passes %s %s", sections[i], name)
			}
		}
	})
	if t.Logf("framed passes %d cases, and grpc-go %d", framedPasses.Load(), standardPasses.Load()); standardPasses.Load() < 100 {
		t.Error("h2spec did not run in full")
	}
}

// A wireCall is a stream's request, and the frames that it will be sent in.
type wireCall struct {
	path    string
	headers []string
	body    []byte
}

func randomCall(r *rand.Rand, name string) wireCall {
	var descriptors []string
	for i := range []int{1, 1, 1, 3, 0, 400}[r.IntN(6)] {
		descriptors = append(descriptors, fmt.Sprintf("%s=%s-%d x%d", []string{"k", "other"}[r.IntN(2)], name, i, r.IntN(15)))
	}
	if r.IntN(30) == 0 {
		descriptors = append(descriptors, "other="+strings.Repeat("v", 100_000))
	}
	message, _ := proto.Marshal(testenv.Call("d", descriptors...))
	c := wireCall{path: shouldRateLimit, body: testenv.Prefixed(message)}
	switch r.IntN(30) {
	case 0:
		c.path, c.body = "/grpc.health.v1.Health/Check", testenv.Prefixed(nil)
	case 1:
		c.path += "Not"
	case 2:
		c.path = "/no.Such/Service"
	case 3:
		var packed bytes.Buffer
		w := gzip.NewWriter(&packed)
		_, _ = w.Write(message)
		_ = w.Close()
		c.headers, c.body = []string{"grpc-encoding", "gzip"}, testenv.Prefixed(packed.Bytes())
		c.body[0] = 1
	case 4:
		c.body[0] = 1
	case 5:
		c.headers = []string{"grpc-encoding", "unknown"}
	case 6:
		c.body = c.body[:r.IntN(len(c.body))]
	case 7:
		c.body = append(c.body, c.body...)
	case 8:
		c.body = testenv.Prefixed([]byte("\xff\xff\xff"))
	case 9:
		c.body[1] = 1 // too large
	case 10:
		c.headers = []string{"grpc-encoding", "identity", "x-trace-bin", "AAEC"}
	}
	if r.IntN(2) == 0 {
		c.headers = append(c.headers, "grpc-timeout", []string{"10M", "1H", "99999999m"}[r.IntN(3)], "x-request-id", strings.Repeat(name, 1<<r.IntN(11)))
	}
	return c
}

// A wireClient plays calls on one connection, within the windows that it is given.
type wireClient struct {
	*testenv.Framer
	sync.Mutex
	changed      sync.Cond
	window       map[uint32]int // beyond firstWindow
	firstWindow  int
	answers      map[uint32]string
	acknowledged bool
}

func play(t *testing.T, s *service, seed uint64) map[uint32]string {
	socket, err := net.Dial("tcp", s.grpc)
	testenv.Must(t, err)
	defer socket.Close()
	r := rand.New(rand.NewPCG(seed, 0))
	c := &wireClient{window: map[uint32]int{}, answers: map[uint32]string{}}
	c.changed.L = c
	c.Framer, err = testenv.NewFramer(socket, socket, http2.Setting{ID: http2.SettingInitialWindowSize, Val: []uint32{20, 1000, 1 << 20}[r.IntN(3)]})
	testenv.Must(t, err)
	go c.listen()

	const calls = 40
	var all []wireCall
	for i := range calls {
		all = append(all, randomCall(r, fmt.Sprint(seed, "-", i)))
	}
	c.Lock()
	defer c.Unlock()
	var open []uint32
	for next := 0; next < calls || len(open) > 0; {
		if c.acknowledged && next < calls && (len(open) == 0 || r.IntN(3) == 0) {
			id := uint32(2*next + 1)
			testenv.Must(t, c.Open(id, c.Block(all[next].path, all[next].headers...), 1+r.IntN(1<<(2+r.IntN(12)))))
			open, next = append(open, id), next+1
		}
		open = slices.DeleteFunc(open, func(id uint32) bool { return c.answers[id] != "" })
		ready := slices.DeleteFunc(slices.Clone(open), func(id uint32) bool { return c.firstWindow+c.window[id] < 300 })
		if len(ready) == 0 {
			if len(open) > 0 || !c.acknowledged {
				c.changed.Wait()
			}
			continue
		}
		id := ready[r.IntN(len(ready))]
		call, padding := &all[id/2], [][]byte{nil, nil, {}, make([]byte, 255)}[r.IntN(4)]
		size := min(len(call.body), r.IntN(1<<r.IntN(15)), c.firstWindow+c.window[id]-256, 16000)
		last := size == len(call.body) && r.IntN(4) > 0
		testenv.Must(t, c.WriteDataPadded(id, last, call.body[:size], padding))
		if call.body, c.window[id] = call.body[size:], c.window[id]-size-len(padding); padding != nil {
			c.window[id]--
		}
		if last {
			open = slices.DeleteFunc(open, func(other uint32) bool { return other == id })
		}
		testenv.Must(t, c.interject(r, id))
	}
	for len(c.answers) < calls && c.answers[0] == "" {
		c.changed.Wait()
	}
	return maps.Clone(c.answers)
}

// interject sometimes sends a frame that must change no answer.
func (c *wireClient) interject(r *rand.Rand, id uint32) error {
	switch r.IntN(40) {
	case 0:
		return c.WritePriority(id, http2.PriorityParam{Weight: 7})
	case 1:
		return c.WriteWindowUpdate(id, 1+r.Uint32N(100))
	case 2:
		return c.WriteSettings(http2.Setting{ID: http2.SettingMaxFrameSize, Val: 20000}, http2.Setting{ID: 0x99, Val: 1})
	case 3:
		c.Encoder.SetMaxDynamicTableSize(r.Uint32N(4096))
	}
	return nil
}

func (c *wireClient) listen() {
	bodies := map[uint32][]byte{}
	for open := true; open; {
		frame, err := c.ReadFrame()
		c.Lock()
		switch f := frame.(type) {
		case *http2.SettingsFrame:
			if !f.IsAck() {
				c.firstWindow, c.acknowledged = 65535, true
				if size, ok := f.Value(http2.SettingInitialWindowSize); ok {
					c.firstWindow = int(size)
				}
				err = c.WriteSettingsAck()
			}
		case *http2.WindowUpdateFrame:
			c.window[f.StreamID] += int(f.Increment)
		case *http2.DataFrame:
			if bodies[f.StreamID] = append(bodies[f.StreamID], f.Data()...); f.Length > 0 {
				_, err = c.WriteWindowUpdate(f.StreamID, f.Length), c.WriteWindowUpdate(0, f.Length)
			}
		case *http2.MetaHeadersFrame:
			if f.StreamEnded() {
				c.answers[f.StreamID] = wordAnswer(f, bodies[f.StreamID])
			}
		case *http2.RSTStreamFrame:
			if c.answers[f.StreamID] == "" {
				c.answers[f.StreamID] = f.ErrCode.String()
			}
		}
		if open = err == nil; !open {
			c.answers[0] = err.Error()
		}
		c.changed.Broadcast()
		c.Unlock()
	}
}

func wordAnswer(trailers *http2.MetaHeadersFrame, body []byte) string {
	var words []string
	for _, field := range trailers.RegularFields() {
		if (field.Name == "grpc-status" || field.Name == "grpc-message") && field.Value != "" {
			words = append(words, field.Name+"="+field.Value)
		}
	}
	slices.Sort(words)
	var response rlsv3.RateLimitResponse
	if len(body) > 5 && proto.Unmarshal(body[5:], &response) == nil {
		words = append(words, testenv.Summary(&response))
	}
	return strings.Join(words, " ")
}

func TestTransportsAnswerRandomFramesAlike(t *testing.T) {
	t.Parallel()
	framed, standard := bothTransports(t, ruleList(t, yearly("k", 10)))
	decided := 0
	for seed := range uint64(25) {
		got, want := play(t, framed, seed), play(t, standard, seed)
		for id := uint32(1); id < 80; id += 2 {
			if got[id] != want[id] || got[id] == "" {
				t.Errorf("seed %d, stream %d: framed says %.300q, and grpc-go %.300q", seed, id, got[id], want[id])
			}
			decided += strings.Count(got[id], "grpc-status=0")
		}
	}
	if decided < 500 {
		t.Errorf("only %d calls were decided", decided)
	}
}
