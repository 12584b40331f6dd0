package framed

import (
	"context"
	"time"

	"golang.org/x/net/http2/hpack"
	"google.golang.org/grpc/codes"
)

// A Call is one of the method, and its context.Context. It must not be used once it
// has been answered.
type Call struct {
	// Message is the request. Unless it is over 16 KiB, it is valid only until the Handler returns.
	Message []byte
	// Answer is empty at first, and the response is appended to it.
	Answer []byte

	code    codes.Code
	problem string

	deadline time.Time
	headers  []hpack.HeaderField
	stream   *stream
	// Few calls ask whether they have been cancelled, so this is made when one does.
	ctx    context.Context
	cancel context.CancelFunc
}

// Fail answers with a status, and no message.
func (c *Call) Fail(code codes.Code, problem string) { c.code, c.problem = code, problem }

// Get returns a request header, given its name in lower case.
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

func (c *Call) contextLocked() context.Context {
	if c.ctx != nil {
		return c.ctx
	}
	if c.deadline.IsZero() {
		c.ctx, c.cancel = context.WithCancel(context.Background())
	} else {
		c.ctx, c.cancel = context.WithDeadline(context.Background(), c.deadline)
	}
	if c.stream.closed {
		c.cancel()
	}
	return c.ctx
}
