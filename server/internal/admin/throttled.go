package admin

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"maps"
	"net/url"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/internal/adminapi"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
)

const (
	maxThrottled    = 128
	throttledMemory = 5 * time.Minute
)

// throttled finds the most denied buckets in bounded space (Misra and Gries):
// when it is full, a newcomer costs every key one count in place of joining.
// Counts are therefore lower bounds. A key is dropped once it has been quiet.
type throttled struct {
	mu   sync.Mutex
	keys map[string]*throttledKey
}

// A throttledKey is a bucket that has denied calls. Its JSON is part of a report.
type throttledKey struct {
	// Bucket is a digest of the bucket's key, and so the same on every replica.
	Bucket  string    `json:"bucket"`
	Domain  string    `json:"domain"`
	Rule    string    `json:"rule"`
	Limit   string    `json:"limit"`
	Denials int64     `json:"denials"`
	Last    time.Time `json:"last"`
	subject
}

// A subject is whom a bucket limits.
type subject struct {
	Entries  []adminapi.Entry `json:"entries"`
	Consumer string           `json:"consumer,omitempty"`
}

// A throttledView is a throttledKey as the API shows it.
type throttledView struct {
	Domain   string `json:"domain"`
	Rule     string `json:"rule"`
	Limit    string `json:"limit"`
	Key      string `json:"key"`
	Consumer string `json:"consumer,omitempty"`
	Denials  int64  `json:"denials"`
}

func (t *throttled) add(d *decision.Decision, c *decision.Check) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if key := t.keys[string(c.Request.Key)]; key != nil {
		key.Denials, key.Last = key.Denials+1, d.Started
		return
	}
	if len(t.keys) == maxThrottled {
		maps.DeleteFunc(t.keys, func(_ string, key *throttledKey) bool {
			key.Denials--
			return key.Denials == 0 || d.Started.Sub(key.Last) > throttledMemory
		})
		return
	}
	key := &throttledKey{
		Domain: d.DomainName(), Rule: d.RuleName(c.Item), Limit: c.Limit.Label,
		Denials: 1, Last: d.Started,
	}
	entries := d.Subject(c)
	key.Entries = make([]adminapi.Entry, len(entries))
	for i := range entries {
		key.Entries[i] = adminapi.Entry{Key: entries[i].Key, Value: &entries[i].Value}
	}
	if id := d.Items[c.Item].Consumer.ID; len(id) <= policy.MaxIDLength {
		key.Consumer = strings.Clone(id)
	}
	if t.keys == nil {
		t.keys = map[string]*throttledKey{}
	}
	t.keys[string(c.Request.Key)] = key
}

// top returns the most denied keys. With forRedis, they have only the values that
// Redis is sent in the clear anyway.
func (t *throttled) top(most int, forRedis bool) []throttledKey {
	keys := []throttledKey{}
	t.mu.Lock()
	maps.DeleteFunc(t.keys, func(_ string, key *throttledKey) bool { return time.Since(key.Last) > throttledMemory })
	for bucket, key := range t.keys {
		keys = append(keys, *key)
		keys[len(keys)-1].Bucket = bucket
	}
	t.mu.Unlock()

	keys = mostDenied(keys, most)
	for i := range keys {
		key := &keys[i]
		if forRedis {
			key.subject = key.within(key.Bucket)
		}
		digest := sha256.Sum256([]byte(key.Bucket))
		key.Bucket = hex.EncodeToString(digest[:12])
	}
	return keys
}

// within drops the values that a bucket's key does not spell out: long ones, which it
// hashes, and those that the limit does not count by.
func (s subject) within(bucket string) (kept subject) {
	const longestInClear = 64
	if unescaped, err := url.PathUnescape(bucket); err == nil {
		bucket += unescaped // the drop-in's keys are not escaped
	}
	inClear := func(value string) bool { return len(value) <= longestInClear && strings.Contains(bucket, value) }
	for _, entry := range s.Entries {
		if !inClear(*entry.Value) {
			entry.Value = nil
		}
		kept.Entries = append(kept.Entries, entry)
	}
	if inClear(s.Consumer) {
		kept.Consumer = s.Consumer
	}
	return kept
}

func mostDenied(keys []throttledKey, most int) []throttledKey {
	slices.SortFunc(keys, func(a, b throttledKey) int {
		return cmp.Or(cmp.Compare(b.Denials, a.Denials), b.Last.Compare(a.Last))
	})
	return first(keys, most)
}

func (k *throttledKey) view(reveal bool) throttledView {
	view, parts := throttledView{Domain: k.Domain, Rule: k.Rule, Limit: k.Limit, Denials: k.Denials}, make([]string, len(k.Entries))
	for i, entry := range k.Entries {
		if parts[i] = entry.Key + "=" + adminapi.Mask; reveal && entry.Value != nil {
			parts[i] = entry.Key + "=" + *entry.Value
		}
	}
	if view.Key = strings.Join(parts, ","); reveal {
		view.Consumer = k.Consumer
	}
	return view
}
