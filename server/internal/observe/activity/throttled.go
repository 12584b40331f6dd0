package activity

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
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/internal/adminapi"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
)

const (
	maxThrottled = 128
	// throttledMemory is how long a bucket stays listed after its last denial.
	throttledMemory = 5 * time.Minute
	// bucketDigestSize is how many bytes of a key's hash name its bucket.
	bucketDigestSize = 12
)

// mostDeniedBuckets finds the most denied buckets in bounded space, by the method of Misra
// and Gries: when it is full, a new bucket does not join, but takes one count from each of
// the others. So counts are lower bounds, and a flood of buckets that are each denied once
// cannot push out one that has a large share of the denials.
type mostDeniedBuckets struct {
	mu    sync.Mutex
	byKey map[string]*ThrottledBucket
}

// A ThrottledBucket is a bucket that has denied calls. Its JSON is part of a console report.
type ThrottledBucket struct {
	// Bucket is a digest of the bucket's key, and so the same on every replica.
	Bucket  string    `json:"bucket"`
	Domain  string    `json:"domain"`
	Rule    string    `json:"rule"`
	Limit   string    `json:"limit"`
	Denials int64     `json:"denials"`
	Last    time.Time `json:"last"`
	// Plan is that of the Consumer, at the last denial.
	Plan string `json:"plan,omitempty"`
	Subject
}

// A Subject is whom a bucket limits. In another replica's report, an entry may lack its value.
type Subject struct {
	Entries  []adminapi.Entry `json:"entries"`
	Consumer string           `json:"consumer,omitempty"`
}

func (m *mostDeniedBuckets) add(d *decision.Decision, check *decision.Check) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if bucket := m.byKey[string(check.Request.Key)]; bucket != nil {
		bucket.Denials++
		bucket.Last = d.Started
		if consumer := &d.Items[check.Item].Consumer; consumer.ID == bucket.Consumer {
			// A bucket that is shared keeps the name of the first consumer that it denied.
			bucket.Plan = consumer.AppliedPlan
		}
		return
	}
	if len(m.byKey) == maxThrottled {
		maps.DeleteFunc(m.byKey, func(_ string, bucket *ThrottledBucket) bool {
			bucket.Denials--
			return bucket.Denials == 0 || d.Started.Sub(bucket.Last) > throttledMemory
		})
		return
	}
	if m.byKey == nil {
		m.byKey = map[string]*ThrottledBucket{}
	}
	m.byKey[string(check.Request.Key)] = &ThrottledBucket{
		Domain:  d.DomainName(),
		Rule:    d.RuleName(check.Item),
		Limit:   check.Limit.Label,
		Denials: 1,
		Last:    d.Started,
		Plan:    d.Items[check.Item].Consumer.AppliedPlan,
		Subject: subjectOf(d, check),
	}
}

func subjectOf(d *decision.Decision, check *decision.Check) Subject {
	entries := d.Subject(check)
	subject := Subject{Entries: make([]adminapi.Entry, len(entries))}
	for i := range entries {
		subject.Entries[i] = adminapi.Entry{Key: entries[i].Key, Value: &entries[i].Value}
	}
	if id := cmp.Or(d.Items[check.Item].Consumer.ID, consumerNamedIn(entries, d)); len(id) <= policy.MaxIDLength {
		subject.Consumer = strings.Clone(id)
	}
	return subject
}

// consumerNamedIn returns the call's consumer, if the entries of a rule with no plan name it too.
func consumerNamedIn(entries []descriptors.Entry, d *decision.Decision) string {
	for i := range d.Items {
		item := &d.Items[i]
		hasConsumer := item.Rule != nil && item.Rule.Plan != nil && item.Consumer.ID != ""
		if hasConsumer && slices.Contains(entries, descriptors.Entry{Key: item.Rule.Plan.By, Value: item.Consumer.ID}) {
			return item.Consumer.ID
		}
	}
	return ""
}

// top returns the most denied buckets. With forRedis, they have only the values that
// Redis is sent in the clear anyway.
func (m *mostDeniedBuckets) top(most int, forRedis bool) []ThrottledBucket {
	buckets := mostDenied(m.copyRecent(), most)
	for i := range buckets {
		bucket := &buckets[i]
		key := bucket.Bucket
		if forRedis {
			bucket.Subject = bucket.spelledOutIn(key)
		}
		sum := sha256.Sum256([]byte(key))
		bucket.Bucket = hex.EncodeToString(sum[:bucketDigestSize])
	}
	return buckets
}

// copyRecent forgets the quiet buckets, and returns the rest with their whole keys in
// Bucket. Denied calls wait for the lock, so sorting and hashing are left to the caller.
func (m *mostDeniedBuckets) copyRecent() []ThrottledBucket {
	m.mu.Lock()
	defer m.mu.Unlock()
	maps.DeleteFunc(m.byKey, func(_ string, bucket *ThrottledBucket) bool {
		return time.Since(bucket.Last) > throttledMemory
	})
	buckets := []ThrottledBucket{}
	for key, bucket := range m.byKey {
		copied := *bucket
		copied.Bucket = key
		buckets = append(buckets, copied)
	}
	return buckets
}

// spelledOutIn drops the values that a bucket's key does not spell out: long ones, which
// it hashes, and those that the limit does not count by.
func (s Subject) spelledOutIn(key string) (kept Subject) {
	const longestInClear = 64
	// Both forms are searched, since the drop-in's keys are not escaped and the others are.
	if unescaped, err := url.PathUnescape(key); err == nil {
		key += unescaped
	}
	inClear := func(value string) bool { return len(value) <= longestInClear && strings.Contains(key, value) }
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

func mostDenied(buckets []ThrottledBucket, most int) []ThrottledBucket {
	slices.SortFunc(buckets, func(a, b ThrottledBucket) int {
		return cmp.Or(cmp.Compare(b.Denials, a.Denials), b.Last.Compare(a.Last))
	})
	return first(buckets, most)
}
