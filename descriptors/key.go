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
// Text is escaped, so that no value can pass for structure. What is in the braces is the key's
// tag, which puts a descriptor's or consumer's buckets in one Redis Cluster slot. twins.go,
// guard.go and trial.go add endings.

// Whatever is longer than these, in bytes, is replaced by its hash. So a caller cannot make a
// key as long as it likes.
const (
	maxPlainText  = 64   // one key, value or name
	maxPlainTag   = 256  // the tag of a rule's own limit
	maxCounterKey = 4096 // the whole key of a counter
)

// hashedTag starts a key whose tag was too long to keep.
const hashedTag = "{#"

var algorithmCodes = [...]string{
	backend.TokenBucket:   "tb",
	backend.LeakyBucket:   "lb",
	backend.FixedWindow:   "fw",
	backend.SlidingWindow: "sw",
	backend.SlidingLog:    "sl",
	backend.Estimated:     "est",
}

// keyStart returns what the keys of a domain begin with.
func keyStart(prefix, domain string) string {
	key := []byte{'{'}
	if prefix != "" {
		key = appendText(key, prefix)
		key = append(key, '^')
	}
	return string(appendText(key, domain))
}

// keyEnd returns what the keys of a limit end with. It names what gives a stored level its
// meaning, and leaves out the amount, so that a bucket outlasts a change of that.
func keyEnd(l *config.Limit) string {
	if l.Algorithm == backend.Concurrent {
		return "cc" // with no period, so that places outlast a change of lease
	}
	key := []byte(algorithmCodes[l.Algorithm] + ":")
	key = strconv.AppendInt(key, int64(l.Period().Seconds()), 10)
	if l.Zone != nil {
		key = append(key, '@')
		key = appendText(key, l.Unit.String()+"/"+l.Zone.String())
	}
	if l.Meter != nil {
		key = append(key, ':')
		key = appendText(key, l.Meter.Name)
	}
	return string(key)
}

// appendKey adds a line's key to b.keys.
func (b *Bill) appendKey(line *Line) {
	limit := line.Limit
	item := &b.Items[line.Item]
	d := b.descriptorOf(line)
	if line.charge != nil {
		// A correction goes to the bucket that was charged, whatever the rules say by now.
		b.keys = append(b.keys, line.charge.Key...)
		return
	}
	if limit.isCounter() {
		b.appendCounterKey(item, d, line.asWritten)
		return
	}

	start := len(b.keys)
	key := b.keys
	key = append(key, b.domain.keyStart...)
	switch {
	case line.Holder != Nobody:
		key = b.appendPlanBucket(key, line)
	case limit.Per != nil:
		// The descriptor is left out, so that every rule with a limit of this name shares it.
		key = append(key, '|', '@')
		key = appendText(key, limit.Name)
		key = b.appendPer(key, limit, d, "")
		key = closeTag(key, start)
	default:
		key = appendEntries(key, item.Rule, d, line.asWritten)
		key = closeTag(key, start)
	}
	key = append(key, limit.keyEnd...)
	if line.countsApart {
		key = append(key, trialSuffix...)
	}
	b.keys = key
}

// appendPlanBucket appends the middle of the key of a plan's limit. It names the holder and the
// limit but not the plan, so usage follows a consumer from one plan to another.
func (b *Bill) appendPlanBucket(key []byte, line *Line) []byte {
	item := &b.Items[line.Item]

	// A consumer's tag already holds the entry that names it, so per need not repeat that one.
	// A group's does not, which lets its limit count per member.
	inTag := ""
	if line.Holder == Group {
		key = append(key, '|', '*')
		key = b.appendShared(key, item.Consumer.Group)
	} else {
		key = append(key, '|', '+')
		key = b.appendShared(key, item.Consumer.ID)
		inTag = item.Rule.Plan.By
	}
	key = append(key, '}')
	key = appendText(key, line.Limit.Name)
	key = b.appendPer(key, line.Limit, b.descriptorOf(line), inTag)
	return append(key, '|')
}

// appendPer appends the entries that a limit counts per, but for the one whose key is except.
func (b *Bill) appendPer(key []byte, limit *Limit, d *Descriptor, except string) []byte {
	for _, name := range limit.Per {
		if name == except {
			continue
		}
		// The call has this entry, or dropInapplicable would have dropped the limit.
		value, _ := b.find(d, name)
		key = append(key, '|')
		key = appendText(key, name)
		key = append(key, '=')
		key = b.appendShared(key, value)
	}
	return key
}

type hashedText struct {
	text   string
	digest string // as it is written in a key
}

// appendShared appends a value that every limit of the call might name. A huge one is hashed
// only once, or a call could have one value hashed for each of its thousand descriptors.
func (b *Bill) appendShared(key []byte, value string) []byte {
	const huge = 4096
	if len(value) < huge {
		return appendText(key, value)
	}
	i := slices.IndexFunc(b.hashed, func(h hashedText) bool { return h.text == value })
	if i < 0 {
		i = len(b.hashed)
		b.hashed = append(b.hashed, hashedText{text: value, digest: string(appendText(nil, value))})
	}
	return append(key, b.hashed[i].digest...)
}

// appendEntries appends the entries of a descriptor, whose rule may be nil.
func appendEntries(key []byte, rule *Rule, d *Descriptor, asWritten bool) []byte {
	var room [MaxEntries]*Rule
	levels := rule.path(room[:], len(d.Entries))
	for i, entry := range d.Entries {
		key = append(key, '|')
		key = appendText(key, entry.Key)
		if levels[i] != nil && levels[i].ShareThreshold {
			// All the values that this rule selects share one bucket.
			key = append(key, '~')
			key = appendText(key, levels[i].textInKey(asWritten))
		} else {
			key = append(key, '=')
			key = appendText(key, entry.Value)
		}
	}
	return key
}

// closeTag ends the tag whose opening brace is key[start], and hashes it if it is too long.
func closeTag(key []byte, start int) []byte {
	tag := key[start+1:]
	if len(tag) > maxPlainTag {
		key = appendDigest(key[:start+1], tag)
	}
	return append(key, '}')
}

// selected returns the values that a node matches, as one text.
func selected(n *config.Node) string {
	if n.Regex == nil && n.Networks == nil {
		return n.Value
	}
	// A selector is the key, a sign of one byte, and the text that is wanted.
	return strings.TrimPrefix(n.Selector(), n.Key)[1:]
}

// appendText appends a text in which letters, digits and - . / : _ stand for themselves, and
// every other byte is written as in a URL.
func appendText(key []byte, text string) []byte {
	if len(text) > maxPlainText {
		return appendLongText(key, text)
	}
	const digits = "0123456789ABCDEF"
	for i := range len(text) {
		c := text[i]
		// In ASCII, the range from - to : is - . / and the digits, and then the colon.
		if isLetter(c) || ('-' <= c && c <= ':') || c == '_' {
			key = append(key, c)
		} else {
			key = append(key, '%', digits[c>>4], digits[c&15])
		}
	}
	return key
}

func isLetter(c byte) bool {
	const lowerCaseBit = 0x20
	c |= lowerCaseBit
	return 'a' <= c && c <= 'z'
}

// appendLongText appends a text's hash. Hashing takes bytes, so the text is first copied into
// the key's own spare room, which saves an allocation.
func appendLongText(key []byte, text string) []byte {
	if len(text) > maxScratch {
		return appendHugeText(key, text)
	}
	end := len(key)
	key = append(key, text...)
	return appendDigest(key[:end], key[end:])
}

// appendHugeText gives what appendLongText would. It hashes a part at a time, since the room
// of a key lasts as long as its call is held.
func appendHugeText(key []byte, text string) []byte {
	hash := sha256.New()
	var part [512]byte
	for text != "" {
		size := copy(part[:], text)
		hash.Write(part[:size])
		text = text[size:]
	}
	var sum [sha256.Size]byte
	hash.Sum(sum[:0])
	return appendSum(key, sum)
}

// appendDigest appends # and 128 bits of a text's hash. The text may lie in the key's spare room,
// since it is hashed before anything is appended.
func appendDigest(key, text []byte) []byte { return appendSum(key, sha256.Sum256(text)) }

func appendSum(key []byte, sum [sha256.Size]byte) []byte {
	const keptBytes = 16
	return hex.AppendEncode(append(key, '#'), sum[:keptBytes])
}

// keysFrom returns what has been added to b.keys since it had a length of start. Appending to
// the result copies it, and so cannot write over the next key.
func (b *Bill) keysFrom(start int) []byte { return b.keys[start:len(b.keys):len(b.keys)] }
