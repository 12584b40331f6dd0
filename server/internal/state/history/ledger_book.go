package history

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"time"
)

const (
	bookVersion = 1
	// maxGaps bounds a book. Past it, the oldest are joined, so that none is forgotten.
	maxGaps = 500
	// lapseMargin is how long before its lapse a table is no longer needed. By then one that an
	// earlier release gave a TTL may have expired, which is no loss.
	lapseMargin = clockMargin + time.Hour
)

// A book is the content of a ledger: which tables there should be, and what is known to be lost.
type book struct {
	listings map[listingKey]listing
	gaps     []Gap
	// accepted has, for each domain, the time up to which the operator has accepted what was found.
	accepted map[string]time.Time
	restore  restoreTimes
}

// A listingKey names the tables that differ only in their shard.
type listingKey struct {
	Domain string `json:"domain"`
	Number int    `json:"volume"`
	Table  Table  `json:"table"`
}

func keyOf(v Volume, t Table) listingKey {
	return listingKey{Domain: v.Domain, Number: v.Number, Table: t}
}

func (k listingKey) volume(shard int) Volume {
	return Volume{Domain: k.Domain, Shard: shard, Number: k.Number}
}

// A listing says which shards have a table, and when they are all to be deleted.
type listing struct {
	Shards [Shards / 32]uint32 `json:"shards"`
	Lapses time.Time           `json:"lapses"`
}

func (l listing) has(shard int) bool { return l.Shards[shard/32]&(1<<(shard%32)) != 0 }

func newBook() *book {
	return &book{listings: map[listingKey]listing{}, accepted: map[string]time.Time{}}
}

func (b *book) clone() *book {
	return &book{
		listings: maps.Clone(b.listings),
		gaps:     slices.Clone(b.gaps),
		accepted: maps.Clone(b.accepted),
		restore:  b.restore,
	}
}

// list adds a table. It never brings a lapse forward, since replicas' rules may differ.
func (b *book) list(v Volume, t Table, lapses time.Time) {
	added := listing{Lapses: lapses}
	added.Shards[v.Shard/32] = 1 << (v.Shard % 32)
	b.addListing(keyOf(v, t), added)
}

func (b *book) addListing(key listingKey, added listing) {
	l := b.listings[key]
	for i := range l.Shards {
		l.Shards[i] |= added.Shards[i]
	}
	l.Lapses = later(l.Lapses, added.Lapses)
	b.listings[key] = l
}

func (b *book) unlist(v Volume, t Table) {
	l, isListed := b.listings[keyOf(v, t)]
	if isListed {
		l.Shards[v.Shard/32] &^= 1 << (v.Shard % 32)
		b.listings[keyOf(v, t)] = l
	}
}

// addGap widens a gap that differs only in how far it has got, if there is one.
func (b *book) addGap(gap Gap) {
	index := slices.IndexFunc(b.gaps, gap.continues)
	if index >= 0 {
		b.gaps[index] = b.gaps[index].joinedWith(gap)
		return
	}
	b.gaps = append(b.gaps, gap)
	if len(b.gaps) > maxGaps {
		b.gaps[1] = b.gaps[1].joinedWith(b.gaps[0])
		b.gaps = b.gaps[1:]
	}
}

func (b *book) accept(domain string, upTo time.Time) {
	b.accepted[domain] = later(b.accepted[domain], upTo)
}

// add takes in all that another book knows.
func (b *book) add(other *book) {
	for key, l := range other.listings {
		b.addListing(key, l)
	}
	for _, gap := range other.gaps {
		b.addGap(gap)
	}
	for domain, upTo := range other.accepted {
		b.accept(domain, upTo)
	}
	b.restore.add(other.restore)
}

// gapsOf returns a domain's gaps that have not been accepted.
func (b *book) gapsOf(domain string) (gaps []Gap) {
	for _, gap := range b.gaps {
		applies := gap.Domain == domain || gap.Domain == everyDomain
		if applies && gap.Found.After(b.accepted[domain]) {
			gaps = append(gaps, gap)
		}
	}
	if gap, isUnderWay := b.restore.gap(); isUnderWay && gap.Found.After(b.accepted[domain]) {
		gaps = append(gaps, gap)
	}
	return gaps
}

func later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}

// A storedBook is the JSON of a book.
type storedBook struct {
	Version  int                  `json:"version"`
	Tables   []storedListing      `json:"tables"`
	Gaps     []Gap                `json:"gaps"`
	Accepted map[string]time.Time `json:"accepted"`
	Restore  restoreTimes         `json:"restore,omitzero"`
}

type storedListing struct {
	listingKey
	listing
}

func (b *book) encode() (string, error) {
	stored := storedBook{Version: bookVersion, Gaps: b.gaps, Accepted: b.accepted, Restore: b.restore}
	for key, l := range b.listings {
		stored.Tables = append(stored.Tables, storedListing{listingKey: key, listing: l})
	}
	text, err := json.Marshal(stored)
	return string(text), err
}

// decodeBook returns an empty book for "".
func decodeBook(text string) (*book, error) {
	b := newBook()
	if text == "" {
		return b, nil
	}
	var stored storedBook
	if err := json.Unmarshal([]byte(text), &stored); err != nil {
		return nil, fmt.Errorf("%w: %w", errLedgerDamaged, err)
	}
	if stored.Version != bookVersion {
		return nil, fmt.Errorf("the ledger of usage history has version %d, and this release reads %d", stored.Version, bookVersion)
	}
	for _, table := range stored.Tables {
		b.listings[table.listingKey] = table.listing
	}
	b.gaps = stored.Gaps
	b.restore = stored.Restore
	maps.Copy(b.accepted, stored.Accepted)
	return b, nil
}
