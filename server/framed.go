package server

import (
	"fmt"
	"sync"

	"google.golang.org/grpc/codes"

	"github.com/tollgate-rls/tollgate/server/internal/decision"
	"github.com/tollgate-rls/tollgate/server/internal/transport/framed"
	"github.com/tollgate-rls/tollgate/server/internal/transport/wire"
)

// newFramedServer answers plain calls of ShouldRateLimit, and leaves the rest to grpc-go.
func (s *server) newFramedServer(rest *gatedServer) *framed.Server {
	large := &largeCalls{s, rest.gate}
	begin := func(call *framed.Call) framed.Rest {
		if len(call.Message) > wire.SmallCallSize {
			return large
		}
		return s.beginCall(call)
	}
	return framed.NewServer(framed.Options{
		Method: "/" + serviceName + "/ShouldRateLimit", Handler: begin, KeepHeaders: s.tracer != nil, Other: rest,
		MaxMessage: wire.MaxCallSize, MaxAge: s.MaxConnectionAge, AgeGrace: s.ConnectionGrace,
	})
}

// A waitingCall is a decision that could not be made at once.
type waitingCall struct {
	server   *server
	decision *decision.Decision
}

var waitingCalls = sync.Pool{New: func() any { return new(waitingCall) }}

func (s *server) beginCall(call *framed.Call) framed.Rest {
	defer s.recoverCall(call)
	d := decision.Acquire()
	d.Message = append(d.Message[:0], call.Message...)
	if s.decider.Begin(d) {
		s.answerCall(call, d)
		return nil
	}
	w, _ := waitingCalls.Get().(*waitingCall)
	w.server, w.decision = s, d
	return w
}

// Finish implements framed.Rest.
func (w *waitingCall) Finish(call *framed.Call) {
	s, d := w.server, w.decision
	*w = waitingCall{}
	waitingCalls.Put(w)
	defer s.recoverCall(call)
	s.decider.Finish(call, d)
	s.answerCall(call, d)
}

// largeCalls are decided in turn, since decoding one takes many times its size.
type largeCalls struct {
	*server
	gate *wire.Gate
}

// Finish implements framed.Rest.
func (l *largeCalls) Finish(call *framed.Call) {
	turn, err := l.gate.Enter(call, len(call.Message))
	if err != nil {
		call.Fail(codes.ResourceExhausted, err.Error())
		return
	}
	defer turn.End()
	if rest := l.beginCall(call); rest != nil {
		rest.Finish(call)
	}
}

func (s *server) answerCall(call *framed.Call, d *decision.Decision) {
	if s.tracer != nil {
		s.tracer.Record(call, callHeaders{call}, d)
	}
	if s.stats != nil {
		s.stats.Served(d.Took + d.Held)
	}
	var err error
	if d.Err != nil {
		call.Fail(codeOf(d.Err), d.Err.Error())
	} else if call.Answer, err = d.Response.Append(call.Answer); err != nil {
		call.Fail(codes.Internal, err.Error())
	}
	d.Release()
}

func (s *server) recoverCall(call *framed.Call) {
	if cause := recover(); cause != nil {
		s.reportPanic("grpc", fmt.Sprint(cause))
		call.Fail(codes.Internal, "internal error")
	}
}

// callHeaders shows a call's headers to trace propagators.
type callHeaders struct{ *framed.Call }

func (callHeaders) Set(string, string) {}
func (callHeaders) Keys() []string     { return nil }
