package redis

import (
	"errors"
	"slices"
	"strings"

	goredis "github.com/redis/go-redis/v9"
)

var (
	errTimeout     = errors.New("redis did not answer in time")
	errBreakerOpen = errors.New("redis is failing")
	errCrossSlot   = errors.New("redis refuses a script across slots")
	errSlotMoving  = errors.New("a slot is moving, and a script's keys are not all on one side")
	errOverloaded  = errors.New("too many calls are waiting for redis")
	errNoLayout    = errors.New("no node of the redis cluster has answered yet")
	errForeign     = errors.New("its key in Redis holds something that is not a bucket")
)

// Cause sorts an error from Take into timeout, breaker_open, overloaded or redis. The four
// words suit the label of a metric.
func Cause(err error) string {
	switch {
	case errors.Is(err, errTimeout):
		return "timeout"
	case errors.Is(err, errBreakerOpen):
		return "breaker_open"
	case errors.Is(err, errOverloaded):
		return "overloaded"
	}
	return "redis"
}

// isNil reports whether an error is only go-redis's way to say that a key does not exist.
func isNil(err error) bool {
	return errors.Is(err, goredis.Nil)
}

// isReply reports whether an error came from a server, and not from the network.
func isReply(err error) bool {
	_, ok := errors.AsType[goredis.Error](err)
	return ok
}

// isReplyOfKind reports whether an error is a server's, and starts with a prefix.
func isReplyOfKind(err error, prefix string) bool {
	// Most commands succeed, and go-redis's test would allocate even for them.
	return err != nil && goredis.HasErrorPrefix(err, prefix)
}

// isRedirect reports whether a cluster's node has named another node to ask.
func isRedirect(err error) bool {
	return isReplyOfKind(err, "MOVED ") || isReplyOfKind(err, "ASK ")
}

// isCrossSlot reports whether a command was refused, whole, for having keys in several slots.
func isCrossSlot(err error) bool {
	return isReplyOfKind(err, "CROSSSLOT")
}

// isSlotMoving reports whether a command was refused, whole, because its slot is moving and some
// of its keys are missing, or on the other node.
func isSlotMoving(err error) bool {
	return isReplyOfKind(err, "TRYAGAIN")
}

func isClusterDown(err error) bool {
	return isReplyOfKind(err, "CLUSTERDOWN")
}

// isDatabaseRefused reports whether a server lacks the URL's database. The second wording is
// also that of a Valkey cluster.
func isDatabaseRefused(err error) bool {
	return isReplyOfKind(err, "SELECT is not allowed in cluster mode") || isReplyOfKind(err, "DB index is out of range")
}

// isNoScript reports whether the server does not know a script's hash, and so ran nothing.
func isNoScript(err error) bool {
	return isReplyOfKind(err, "NOSCRIPT")
}

// isOverflow reports whether a counter is too high to add to, and so over any limit.
func isOverflow(err error) bool {
	return isReplyOfKind(err, "increment or decrement would overflow")
}

// oneKeyErrors are how the replies start that are about one key or one slot.
var oneKeyErrors = []string{
	"MOVED ", "ASK ", "TRYAGAIN", "CROSSSLOT", "CLUSTERDOWN Hash slot",
	"WRONGTYPE", "value is not an integer", "increment or decrement",
}

// isAboutOneKey reports whether an error leaves the server's other keys working.
func isAboutOneKey(err error) bool {
	if !isReply(err) {
		return false
	}
	if isNil(err) {
		return true
	}
	text := strings.TrimPrefix(err.Error(), "ERR ")
	return slices.ContainsFunc(oneKeyErrors, func(prefix string) bool { return strings.HasPrefix(text, prefix) })
}

// showsServerWorks reports whether a command's outcome is one that a working server gives.
func showsServerWorks(err error) bool {
	return err == nil || isAboutOneKey(err)
}

// isFault reports whether a command's outcome is a failure that the store has no remedy for.
func isFault(err error) bool {
	if err == nil {
		return false
	}
	return !isNil(err) && !isRedirect(err) && !isOverflow(err) && !isCrossSlot(err) && !isSlotMoving(err)
}
