package settled

import (
	"bytes"
	"context"
	"crypto/sha256"
	_ "embed" // for addScript
	"encoding/binary"
	"fmt"
	"net/url"
	"slices"
	"sync"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/tollgate-rls/tollgate/internal/background"
	"github.com/tollgate-rls/tollgate/internal/storage"
	"github.com/tollgate-rls/tollgate/server/internal/state/marks"
	"github.com/tollgate-rls/tollgate/server/internal/state/redisdoor"
)

// The archive of a domain is a fixed number of pages, each a string of the latest ids that fall
// to it. So it holds about a million settlements however fast they come, in 16 MiB at most.
// The keys, the ids and the number of pages are a stored format.
const (
	pages        = 1024
	leastInPage  = 1024
	idSize       = 8
	pageLifetime = 7 * 24 * time.Hour

	// writePeriod must be well within the minute that a settlement's mark lasts.
	writePeriod = 5 * time.Second
	// maxUnwritten bounds the ids that wait for Redis to come back.
	maxUnwritten = 200_000
)

//go:embed archive.lua
var addScript string

// An id stands for one settlement. It is a digest, and two are equal by chance about once in 10^13
// settlements that are looked up.
type id [idSize]byte

func idOf(s marks.Settlement) id {
	text := binary.BigEndian.AppendUint64(nil, s.Receipt)
	sum := sha256.Sum256(append(text, s.Meter...))
	return id(sum[:idSize])
}

// A page names one string of a domain's archive.
type page struct {
	domain string
	number uint16
}

func pageOf(domain string, settlement id) page {
	return page{domain: domain, number: binary.BigEndian.Uint16(settlement[:]) % pages}
}

// An Archive remembers in Redis the settlements whose marks have lapsed. It is safe for
// concurrent use, and shares what it is given while Run does.
type Archive struct {
	door    redisdoor.Door
	timeout time.Duration

	mu sync.Mutex
	// unwritten holds the ids that are on their way to each page, and count how many those are.
	unwritten map[page][]byte
	count     int
}

// NewArchive returns one that waits for Redis no longer than timeout when it is asked.
func NewArchive(door redisdoor.Door, timeout time.Duration) *Archive {
	return &Archive{door: door, timeout: timeout, unwritten: map[page][]byte{}}
}

func (a *Archive) key(p page) string {
	// Each page has its own hash tag, so that they spread over a cluster's shards.
	return fmt.Sprintf("%s{archive:%s:%s:%d}", storage.KeyPrefix, url.QueryEscape(a.door.Scope), url.QueryEscape(p.domain), p.number)
}

// has says of each id whether the archive holds it. If Redis fails, it holds none.
func (a *Archive) has(domain string, ids []id) []bool {
	known := make([]bool, len(ids))
	if !a.door.Store.Reachable() {
		return known
	}
	ctx, cancel := context.WithTimeout(context.Background(), a.timeout)
	defer cancel()

	reads := map[page]*goredis.StringCmd{}
	pipeline := a.door.Store.Client().Pipeline()
	for _, settlement := range ids {
		if p := pageOf(domain, settlement); reads[p] == nil {
			reads[p] = pipeline.GetRange(ctx, a.key(p), 0, -1)
		}
	}
	// A read that fails leaves its page empty.
	_, _ = pipeline.Exec(ctx)

	for i, settlement := range ids {
		stored, _ := reads[pageOf(domain, settlement)].Bytes()
		known[i] = holds(stored, settlement)
	}
	return known
}

func holds(stored []byte, settlement id) bool {
	for candidate := range slices.Chunk(stored, idSize) {
		if bytes.Equal(candidate, settlement[:]) {
			return true
		}
	}
	return false
}

// add queues an id. Past maxUnwritten it is left to the replica's own list.
func (a *Archive) add(domain string, settlement id) {
	a.queue(pageOf(domain, settlement), settlement[:])
}

func (a *Archive) queue(p page, ids []byte) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.count < maxUnwritten {
		a.unwritten[p] = append(a.unwritten[p], ids...)
		a.count += len(ids) / idSize
	}
}

// Run writes the queued ids every few seconds until ctx ends, and then once more.
func (a *Archive) Run(ctx context.Context) {
	background.Loop{Period: writePeriod, Timeout: writePeriod, Work: a.Write, Last: a.Write}.Run(ctx)
}

// Write sends the queued ids, and keeps those that may not have landed. One that lands twice does no harm.
func (a *Archive) Write(ctx context.Context) {
	if !a.door.Store.Reachable() {
		return
	}
	a.mu.Lock()
	sending := a.unwritten
	a.unwritten = map[page][]byte{}
	a.count = 0
	a.mu.Unlock()

	writes := make(map[page]*goredis.Cmd, len(sending))
	pipeline := a.door.Store.Client().Pipeline()
	for p, ids := range sending {
		writes[p] = pipeline.Eval(ctx, addScript, []string{a.key(p)}, ids, leastInPage*idSize, int(pageLifetime.Seconds()))
	}
	// Each write has its own error.
	_, _ = pipeline.Exec(ctx)
	for p, write := range writes {
		if write.Err() != nil {
			a.queue(p, sending[p])
		}
	}
}
