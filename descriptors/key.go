package descriptors

import (
	"crypto/sha256"
	"encoding/hex"
	"slices"
	"strconv"
	"strings"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
)

// A bucket's key is a stored format: changing it resets everyone's usage.
//
//	{domain|key=value|key~pattern}tb:60:meter     a descriptor
//	{domain|@name|key=value}tb:60:meter           a limit with per
//	{domain|+consumer}name|key=value|tb:60:meter  a plan's limit; * for a group
//
// Text is escaped, so that no value can pass for structure. The braces put a
// descriptor's or consumer's buckets in one Redis Cluster slot. twins.go and guard.go add endings.
const (
	maxPlainText  = 64
	maxPlainTag   = 256
	maxCounterKey = 4096
)

var algorithmCodes = [...]string{
	backend.TokenBucket: "tb", backend.LeakyBucket: "lb", backend.FixedWindow: "fw",
	backend.SlidingWindow: "sw", backend.SlidingLog: "sl", backend.Estimated: "est",
}

func keyStart(prefix, domain string) string {
	key := []byte{'{'}
	if prefix != "" {
		key = append(appendText(key, prefix), '^')
	}
	return string(appendText(key, domain))
}

func keyEnd(l *config.Limit) string {
	if l.Algorithm == backend.Concurrent {
		return "cc" // with no period, so that places outlast a change of lease
	}
	key := strconv.AppendInt([]byte(algorithmCodes[l.Algorithm]+":"), int64(l.Period().Seconds()), 10)
	if l.Zone != nil {
		key = appendText(append(key, '@'), l.Unit.String()+"/"+l.Zone.String())
	}
	if l.Meter != nil {
		key = appendText(append(key, ':'), l.Meter.Name)
	}
	return string(key)
}

// appendKey adds a line's key to b.keys.
func (b *Bill) appendKey(line *Line) {
	limit, item, d := line.Limit, &b.Items[line.Item], &b.call.Descriptors[line.Item]
	if line.charge != nil {
		b.keys = append(b.keys, line.charge.Key...)
		return
	}
	if limit.shape.Algorithm == backend.Counter {
		b.appendCounterKey(item, d)
		return
	}

	start, key := len(b.keys), b.keys
	key = append(key, b.domain.keyStart...)
	switch {
	case line.Holder != Nobody:
		mark, id, named := byte('+'), item.Consumer.ID, item.Rule.Plan.By
		if line.Holder == Group {
			mark, id, named = '*', item.Consumer.Group, ""
		}
		key = appendText(append(b.appendShared(append(key, '|', mark), id), '}'), limit.Name)
		key = append(b.appendPer(key, limit, d, named), '|')
	case limit.Per != nil:
		key = b.appendPer(appendText(append(key, '|', '@'), limit.Name), limit, d, "")
		key = closeTag(key, start)
	default:
		key = closeTag(appendEntries(key, item.Rule, d), start)
	}
	b.keys = append(key, limit.keyEnd...) //nolint:gocritic // key is b.keys, grown
}

func (b *Bill) appendPer(key []byte, limit *Limit, d *Descriptor, except string) []byte {
	for _, name := range limit.Per {
		if name != except {
			value, _ := b.find(d, name)
			key = b.appendShared(append(appendText(append(key, '|'), name), '='), value)
		}
	}
	return key
}

type hashedText struct{ text, digest string }

// appendShared appends a value that every limit of the call might name. A huge
// one is hashed only once.
func (b *Bill) appendShared(key []byte, value string) []byte {
	const huge = 4096
	if len(value) < huge {
		return appendText(key, value)
	}
	i := slices.IndexFunc(b.hashed, func(h hashedText) bool { return h.text == value })
	if i < 0 {
		i, b.hashed = len(b.hashed), append(b.hashed, hashedText{value, string(appendText(nil, value))})
	}
	return append(key, b.hashed[i].digest...)
}

func appendEntries(key []byte, rule *Rule, d *Descriptor) []byte {
	var levels [MaxEntries]*Rule
	rule.path(levels[:len(d.Entries)])
	for i, entry := range d.Entries {
		key = appendText(append(key, '|'), entry.Key)
		if levels[i] != nil && levels[i].ShareThreshold {
			key = appendText(append(key, '~'), levels[i].selected)
		} else {
			key = appendText(append(key, '='), entry.Value)
		}
	}
	return key
}

func closeTag(key []byte, start int) []byte {
	if tag := key[start+1:]; len(tag) > maxPlainTag {
		key = appendDigest(key[:start+1], tag)
	}
	return append(key, '}')
}

// selected returns the values that a node matches, as one text.
func selected(n *config.Node) string {
	if n.Regex == nil && n.Networks == nil {
		return n.Value
	}
	return strings.TrimPrefix(n.Selector(), n.Key)[1:]
}

func appendText(key []byte, text string) []byte {
	if len(text) > maxPlainText {
		return appendLongText(key, text)
	}
	const digits = "0123456789ABCDEF"
	for i := range len(text) {
		switch c := text[i]; {
		case 'a' <= c|0x20 && c|0x20 <= 'z', '-' <= c && c <= ':', c == '_':
			key = append(key, c)
		default:
			key = append(key, '%', digits[c>>4], digits[c&15])
		}
	}
	return key
}

// appendLongText hashes from the key's own spare room, to save an allocation.
func appendLongText(key []byte, text string) []byte {
	end := len(key)
	key = append(key, text...)
	return appendDigest(key[:end], key[end:])
}

func appendDigest(key, text []byte) []byte {
	sum := sha256.Sum256(text)
	return hex.AppendEncode(append(key, '#'), sum[:16])
}
