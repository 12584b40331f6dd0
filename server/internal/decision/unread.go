package decision

import (
	"errors"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/descriptors"
)

// unreadWait is when a caller who is refused for want of its record is told to try again.
const unreadWait = time.Second

var errUnread = errors.New("the record of the consumer, or of its group, could not be read")

// HasUnreadRecord reports whether the call names a consumer whose record, or whose group's, could
// not be read. That is not the same as having none.
func (d *Decision) HasUnreadRecord() bool {
	for i := range d.Items {
		if d.Items[i].Consumer.Unread || d.Items[i].Consumer.GroupUnread {
			return true
		}
	}
	return false
}

// followFallbacks has each limit that stands in for an unknown plan answer by its on_store_error,
// even if the store of buckets is there. With local, it simply counts the call.
func (d *Decision) followFallbacks() error {
	fails := false
	for _, c := range d.buckets {
		if !d.IsOfUnreadPlan(c.Line) {
			continue
		}
		switch c.Request.OnError {
		case backend.FailAllow:
			// It is still charged, since the true plan may have a limit on the same bucket.
			c.Shadow = true
			c.Request.Advisory = true
		case backend.FailDeny:
			d.Refuse(c.line, descriptors.Unread)
		case backend.FailError:
			fails = true
		}
	}
	if !fails {
		return nil
	}
	// What another limit refuses is denied, whatever the plan would have said.
	for _, c := range d.buckets {
		c.Result.Denied = c.isCertainlyDenied() && !d.IsOfUnreadPlan(c.Line)
	}
	defer clear(d.results)
	if backend.Admits(d.Requests, d.results) {
		return errUnread
	}
	return nil
}
