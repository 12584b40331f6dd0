package framed

import (
	"context"
	"time"

	"golang.org/x/net/http2/hpack"
	"google.golang.org/grpc/codes"

	"github.com/tollgate-rls/tollgate/server/internal/transport/wire"
)

// A Call is one call of the server's method, and also its context.Context. That ends at the
// call's deadline, or when its stream or connection does. A Call must not be used once it has
// been answered, since its memory serves a later one.
type Call struct {
	// Message is the request. Unless it is over 16 KiB, it is valid only until the Handler returns.
	Message []byte
	// Turn is the call's turn at Options.Gate, if it is over 16 KiB. It ends with the call at the latest.
	Turn *wire.Turn
	// Answer is empty at first, and the response is appended to it.
	Answer []byte
	// Receipt is empty at first. Whatever is appended goes to Options.Undo, should the client never
	// use the answer.
	Receipt []byte
	// Refundable says that it matters to Undo whether the client hung up. Telling that costs pings.
	Refundable bool

	code    codes.Code // OK unless the call has failed
	problem string     // the message that goes with another code

	deadline time.Time           // zero if the client set none
	headers  []hpack.HeaderField // empty for a plain call, unless the options keep them
	stream   *stream
	// Few calls ask whether they have been cancelled, so this is made when one does.
	ctx    context.Context
	cancel context.CancelFunc
}

// Fail answers with a status, and no message.
func (c *Call) Fail(code codes.Code, problem string) {
	c.code = code
	c.problem = problem
}

// Get returns a request header, given its name in lower case. It needs Options.KeepHeaders.
func (c *Call) Get(name string) string {
	for _, header := range c.headers {
		if header.Name == name {
			return header.Value
		}
	}
	return ""
}

// Deadline implements context.Context.
func (c *Call) Deadline() (time.Time, bool) { return c.deadline, !c.deadline.IsZero() }

// Done implements context.Context.
func (c *Call) Done() <-chan struct{} { return c.context().Done() }

// Err implements context.Context.
func (c *Call) Err() error { return c.context().Err() }

// Value implements context.Context.
func (*Call) Value(any) any { return nil }

func (c *Call) context() context.Context {
	c.stream.conn.mu.Lock()
	defer c.stream.conn.mu.Unlock()
	return c.contextLocked()
}

// contextLocked returns the context that does the work, and needs the connection's lock.
func (c *Call) contextLocked() context.Context {
	if c.ctx != nil {
		return c.ctx
	}
	if c.deadline.IsZero() {
		c.ctx, c.cancel = context.WithCancel(context.Background())
	} else {
		c.ctx, c.cancel = context.WithDeadline(context.Background(), c.deadline)
	}
	// A stream that closed before now found no context to cancel.
	if c.stream.closed {
		c.cancel()
	}
	return c.ctx
}
