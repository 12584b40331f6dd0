package unmatched

import (
	"cmp"
	"fmt"
	"hash/maphash"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/internal/usertext"
)

const (
	groupCount   = 64
	slotsInGroup = 4
	// maxKeys is how many keys a pattern keeps.
	maxKeys = 16
	// maxText is how many bytes it keeps of each key and of its domain. A slot gives a length one byte.
	maxText = 128
	// listedFor is how long a pattern is listed after it was last seen.
	listedFor = 15 * time.Minute
)

// A Pattern is the unmatched descriptors that have one domain and list of keys.
type Pattern struct {
	Domain string   `json:"domain"`
	Keys   []string `json:"keys"`
	Reason Reason   `json:"reason"`
	// Count is a lower bound, since a rare pattern can lose its slot and start again.
	Count    int64     `json:"count"`
	LastSeen time.Time `json:"last_seen"`
}

// Merge adds up the patterns that are the same, and puts the commonest first.
func Merge(patterns []Pattern) []Pattern {
	merged := []Pattern{}
	indexes := map[string]int{}
	for _, p := range patterns {
		name := fmt.Sprintf("%q%q%s", p.Domain, p.Keys, p.Reason)
		i, known := indexes[name]
		if !known {
			indexes[name] = len(merged)
			merged = append(merged, p)
			continue
		}
		merged[i].Count += p.Count
		if p.LastSeen.After(merged[i].LastSeen) {
			merged[i].LastSeen = p.LastSeen
		}
	}
	slices.SortFunc(merged, func(a, b Pattern) int {
		return cmp.Or(
			cmp.Compare(b.Count, a.Count),
			strings.Compare(a.Domain, b.Domain),
			slices.Compare(a.Keys, b.Keys),
			cmp.Compare(a.Reason, b.Reason),
		)
	})
	return merged
}

// commonest finds frequent patterns in fixed space and time.
//
// A pattern's hash picks a group of slots. If the pattern has a slot there, it gains a vote.
// If not, it takes a vote from the group's weakest slot, and takes the slot itself with its
// last vote. So a flood of patterns that never recur fights over one slot of each group, and
// leaves the others alone. The price is that a rare pattern may be missing or undercounted.
type commonest struct {
	groups [groupCount]struct {
		sync.Mutex
		slots [slotsInGroup]slot
	}
}

// A slot holds one pattern, or none if its strength is zero.
type slot struct {
	hash   uint64
	votes  int64 // count, less the votes that other patterns have taken
	count  int64 // how often it has been seen since it got the slot
	last   time.Time
	reason Reason
	// text is the domain and then each key, with a byte for its length before each.
	text []byte
}

func (s *slot) strength(now time.Time) int64 {
	if s.votes == 0 || now.Sub(s.last) > listedFor {
		return 0
	}
	return s.votes
}

func (c *commonest) add(domain string, entries []descriptors.Entry, reason Reason, now time.Time) {
	entries = entries[:min(len(entries), maxKeys)]
	hash := hashPattern(domain, entries)
	group := &c.groups[hash%groupCount]
	group.Lock()
	defer group.Unlock()

	var weakest *slot
	var leastStrength int64
	for i := range group.slots {
		s := &group.slots[i]
		strength := s.strength(now)
		if s.hash == hash && s.reason == reason && strength > 0 {
			s.votes++
			s.count++
			s.last = now
			return
		}
		if weakest == nil || strength < leastStrength {
			weakest = s
			leastStrength = strength
		}
	}
	if leastStrength > 1 {
		weakest.votes--
		return
	}
	// The new text overwrites the old, so a flood of new patterns makes no garbage.
	text := appendText(weakest.text[:0], domain)
	for _, entry := range entries {
		text = appendText(text, entry.Key)
	}
	*weakest = slot{hash: hash, votes: 1, count: 1, last: now, reason: reason, text: text}
}

// hashPattern hashes as much of the domain and keys as a slot keeps.
func hashPattern(domain string, entries []descriptors.Entry) uint64 {
	// Multiplying at each key makes their order count. An odd factor loses no bits.
	const oddMultiplier = 0x9E3779B97F4A7C15
	hash := maphash.String(seed, clip(domain))
	for _, entry := range entries {
		hash = hash*oddMultiplier + maphash.String(seed, clip(entry.Key))
	}
	return hash
}

func clip(text string) string { return usertext.Clip(text, maxText) }

func appendText(to []byte, text string) []byte {
	text = clip(text)
	to = append(to, byte(len(text)))
	return append(to, text...)
}

func (s *slot) pattern() Pattern {
	var texts []string
	for rest := s.text; len(rest) > 0; {
		end := 1 + int(rest[0])
		texts = append(texts, usertext.Printable(string(rest[1:end])))
		rest = rest[end:]
	}
	return Pattern{
		Domain:   texts[0],
		Keys:     texts[1:],
		Reason:   s.reason,
		Count:    s.count,
		LastSeen: s.last.UTC(),
	}
}

func (c *commonest) list(now time.Time) (patterns []Pattern) {
	c.eachSlot(func(s *slot) {
		if s.strength(now) > 0 {
			patterns = append(patterns, s.pattern())
		}
	})
	return patterns
}

func (c *commonest) clear() { c.eachSlot(func(s *slot) { s.votes = 0 }) }

func (c *commonest) eachSlot(visit func(*slot)) {
	for i := range c.groups {
		group := &c.groups[i]
		group.Lock()
		for j := range group.slots {
			visit(&group.slots[j])
		}
		group.Unlock()
	}
}
