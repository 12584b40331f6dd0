package service

import (
	"fmt"
	"sync"

	"google.golang.org/grpc/codes"

	"github.com/tollgate-rls/tollgate/server/internal/decision"
	"github.com/tollgate-rls/tollgate/server/internal/transport/framed"
	"github.com/tollgate-rls/tollgate/server/internal/transport/wire"
)

// FramedMethod is the path of the calls that FramedHandler answers.
const FramedMethod = "/" + Name + "/" + methodName

// FramedHandler returns the handler for the framed transport. It runs on the connection's
// goroutine, so it never waits: it answers what it can at once, and returns the rest of any
// other call, for a worker to finish.
func (s *Service) FramedHandler() framed.Handler {
	large := &largeCalls{service: s}
	return func(call *framed.Call) framed.Rest {
		if len(call.Message) > wire.SmallCallSize {
			return large
		}
		d := decision.Acquire()
		d.Message = append(d.Message[:0], call.Message...)
		return s.beginCall(call, d)
	}
}

// beginCall returns nil if the call has been answered.
func (s *Service) beginCall(call *framed.Call, d *decision.Decision) framed.Rest {
	defer s.recoverCall(call)
	// Only the decision keeps the message, so that it can let go of it if it is held.
	call.Message = nil
	beginSpan(s, callHeaders{call}, d)
	if s.Decider.Begin(d) {
		s.answerCall(call, d)
		return nil
	}
	w, _ := waitingCalls.Get().(*waitingCall)
	w.service = s
	w.decision = d
	return w
}

// A waitingCall is a decision that could not be made at once.
type waitingCall struct {
	service  *Service
	decision *decision.Decision
}

// waitingCalls spares an allocation to every call that goes to Redis.
var waitingCalls = sync.Pool{New: func() any { return new(waitingCall) }}

// Finish implements framed.Rest.
func (w *waitingCall) Finish(call *framed.Call) {
	s := w.service
	d := w.decision
	*w = waitingCall{}
	waitingCalls.Put(w)

	defer s.recoverCall(call)
	s.Decider.Finish(call, d)
	s.answerCall(call, d)
}

// largeCalls are decided in turn, since decoding one takes many times its size.
type largeCalls struct{ service *Service }

// Finish implements framed.Rest.
func (l *largeCalls) Finish(call *framed.Call) {
	s := l.service
	defer s.recoverCall(call)
	if err := s.awaitWork(call, call.Turn, call.Message); err != nil {
		call.Answer = s.RefuseFramed(err)
		return
	}
	// A decision from the pool would not go back to it.
	d := &decision.Decision{Message: call.Message, Turn: call.Turn}
	if rest := s.beginCall(call, d); rest != nil {
		rest.Finish(call)
	}
}

// answerCall also releases the decision.
func (s *Service) answerCall(call *framed.Call, d *decision.Decision) {
	s.finish(overGRPC, d)
	s.denyIfPastBounds(d)
	call.Receipt = d.AppendIssuedReceipt(call.Receipt)
	call.Refundable = d.IsRefundable()
	var err error
	if d.Err != nil {
		call.Fail(codeOf(d.Err), d.Err.Error())
	} else if call.Answer, err = d.Response.Append(call.Answer); err != nil {
		call.Fail(codes.Internal, err.Error())
	}
	d.Release()
}

// UndoFramed is the framed transport's Undo. Envoy gives up a call before its timeout only
// when the request has ended, so such a request was never forwarded.
func (s *Service) UndoFramed(receipt string, hungUp bool) {
	defer func() {
		if cause := recover(); cause != nil {
			s.Panicked(fmt.Sprint(cause))
		}
	}()
	fate := decision.MaybeForwarded
	if hungUp {
		fate = decision.NotForwarded
	}
	s.Decider.Undo(receipt, fate)
}

// recoverCall does not release the decision, whose state is unknown after a panic.
func (s *Service) recoverCall(call *framed.Call) {
	if cause := recover(); cause != nil {
		s.Panicked(fmt.Sprint(cause))
		call.Fail(codes.Internal, "internal error")
	}
}

// callHeaders shows a call's headers to trace propagators, which only get them by name.
type callHeaders struct{ *framed.Call }

func (callHeaders) Set(string, string) {}
func (callHeaders) Keys() []string     { return nil }
