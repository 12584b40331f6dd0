package admin

import (
	"cmp"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
)

const (
	maxThrottled    = 128
	throttledMemory = 5 * time.Minute
	mask            = "••••••"
)

// throttled finds the most denied buckets in bounded space (Misra and Gries):
// when it is full, a newcomer costs every key one count in place of joining.
// Counts are therefore lower bounds. A key is dropped once it has been quiet.
type throttled struct {
	mu   sync.Mutex
	keys map[string]*throttledKey
}

type throttledKey struct {
	Domain   string `json:"domain"`
	Rule     string `json:"rule"`
	Limit    string `json:"limit"`
	Key      string `json:"key"`
	Consumer string `json:"consumer,omitempty"`
	Denials  int64  `json:"denials"`

	entries []descriptors.Entry
	last    time.Time
}

func (t *throttled) add(d *decision.Decision, c *decision.Check) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if key := t.keys[string(c.Request.Key)]; key != nil {
		key.Denials, key.last = key.Denials+1, d.Started
		return
	}
	if len(t.keys) == maxThrottled {
		maps.DeleteFunc(t.keys, func(_ string, key *throttledKey) bool {
			key.Denials--
			return key.Denials == 0 || d.Started.Sub(key.last) > throttledMemory
		})
		return
	}
	key := &throttledKey{
		Domain: d.DomainName(), Rule: d.RuleName(c.Item), Limit: c.Limit.Label,
		Denials: 1, entries: d.Subject(c), last: d.Started,
	}
	if id := d.Items[c.Item].Consumer.ID; len(id) <= policy.MaxIDLength {
		key.Consumer = strings.Clone(id)
	}
	if t.keys == nil {
		t.keys = map[string]*throttledKey{}
	}
	t.keys[string(c.Request.Key)] = key
}

func (t *throttled) top(most int, reveal bool) []throttledKey {
	t.mu.Lock()
	defer t.mu.Unlock()
	maps.DeleteFunc(t.keys, func(_ string, key *throttledKey) bool { return time.Since(key.last) > throttledMemory })
	ranked := slices.SortedFunc(maps.Values(t.keys), func(a, b *throttledKey) int {
		return cmp.Or(cmp.Compare(b.Denials, a.Denials), b.last.Compare(a.last))
	})
	top := []throttledKey{}
	for _, key := range ranked[:min(len(ranked), most)] {
		view, parts := *key, make([]string, len(key.entries))
		for i, entry := range key.entries {
			if !reveal {
				entry.Value, view.Consumer = mask, ""
			}
			parts[i] = entry.Key + "=" + entry.Value
		}
		view.Key = strings.Join(parts, ",")
		top = append(top, view)
	}
	return top
}
