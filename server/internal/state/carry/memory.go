package carry

import (
	"bufio"
	"context"
	"crypto/rand"
	"errors"
	"io"
	"maps"
	mathrand "math/rand/v2"
	"sync"
	"time"

	"github.com/tollgate-rls/tollgate/backend/memory"
	"github.com/tollgate-rls/tollgate/internal/storage"
)

// ErrFull says that a backup has more buckets than the store in memory may hold.
var ErrFull = errors.New("the backup has more buckets than --max-buckets; raise that, and restore it again")

// Memory is the Buckets of a service with no Redis.
type Memory struct {
	// SaveAll, if set, saves the data directory. It must be set before the first use.
	SaveAll func() error

	store *memory.Store
	now   func() time.Time
	most  int // ledgers
	// run is new with each process, which has lost whatever the last had not saved.
	run string

	mu      sync.Mutex
	origin  origin
	ledgers map[storage.Digest]string
}

// NewMemory returns the Buckets of a store that holds up to most.
func NewMemory(store *memory.Store, most int, now func() time.Time) *Memory {
	return &Memory{
		SaveAll: func() error { return nil },
		store:   store,
		now:     now,
		most:    most,
		run:     rand.Text(),
		origin:  origin(mathrand.Uint64()),
		ledgers: map[storage.Digest]string{},
	}
}

// Identity implements Buckets.
func (m *Memory) Identity(context.Context) (string, error) { return m.run, nil }

// Backup implements Buckets.
func (m *Memory) Backup(_ context.Context, visit func(record string) error) error {
	// The origin must outlast a crash, or the store would not know its own backup. A disk that
	// cannot be written is a reason to make a backup, though, and not to refuse one.
	_ = m.SaveAll()
	return m.store.Each(func(digest storage.Digest, b storage.Bucket) error {
		// Marks, places, counters and the records of resets all count in tokens of this price.
		if b.Price == 1 || !isPlausible(b) {
			return nil
		}
		m.mu.Lock()
		parts := append([]part{{origin: m.origin, Bucket: b}}, parseLedger(m.ledgers[digest])...)
		m.mu.Unlock()
		return visit(record{digest: digest, parts: parts}.encode())
	})
}

// Restore implements Buckets.
func (m *Memory) Restore(_ context.Context, _ string, texts []string) error {
	records, err := parseRecords(texts)
	if err != nil {
		return err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, r := range records {
		if !m.makeRoomFor(r.digest) {
			return ErrFull
		}
		m.store.Update(r.digest, func(b *storage.Bucket) bool { return m.merge(b, r) })
	}
	return nil
}

func (m *Memory) makeRoomFor(digest storage.Digest) bool {
	if len(m.ledgers) < m.most || m.ledgers[digest] != "" {
		return true
	}
	m.sweep()
	return len(m.ledgers) < m.most
}

func (m *Memory) merge(b *storage.Bucket, r record) (changed bool) {
	h := holding{part: part{origin: m.origin, Bucket: *b}, ledger: parseLedger(m.ledgers[r.digest])}
	if !h.merge(r.parts, m.now().UnixMicro()) {
		return false
	}
	*b = h.Bucket
	delete(m.ledgers, r.digest)
	if len(h.ledger) > 0 {
		m.ledgers[r.digest] = encodeLedger(h.ledger)
	}
	return true
}

// Finish implements Buckets.
func (m *Memory) Finish(context.Context, string) error { return m.SaveAll() }

// Sweep frees the ledgers that are no longer needed.
func (m *Memory) Sweep() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.sweep()
}

func (m *Memory) sweep() {
	now := m.now().UnixMicro()
	maps.DeleteFunc(m.ledgers, func(_ storage.Digest, ledger string) bool {
		return lastExpiry(parseLedger(ledger)) <= now
	})
}

// The content is a word for the origin. Then each ledger is its digest's two words, and its
// length and bytes.
var snapshot = storage.Snapshot{Magic: "tollgate restores", Version: 1}

// save holds the lock throughout, since no call waits for that.
func (m *Memory) save(w io.Writer) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	return snapshot.Write(w, func(w io.Writer) error {
		out := bufio.NewWriter(w)
		b := storage.AppendWords(nil, uint64(m.origin))
		_, _ = out.Write(b) // Flush returns any error
		for digest, ledger := range m.ledgers {
			b = storage.AppendWords(b[:0], digest[0], digest[1])
			b = storage.AppendTexts(b, ledger)
			_, _ = out.Write(b)
		}
		return out.Flush()
	})
}

// Ledgers returns the backend.Saver of the origin and the ledgers.
func (m *Memory) Ledgers() Ledgers { return Ledgers{m} }

// Ledgers are what a data directory keeps of restores.
type Ledgers struct{ memory *Memory }

// Save implements backend.Saver.
func (l Ledgers) Save(w io.Writer) error { return l.memory.save(w) }

// Restore implements backend.Saver.
func (l Ledgers) Restore(file *io.SectionReader) error {
	m := l.memory
	m.mu.Lock()
	defer m.mu.Unlock()
	isFirst := true
	return snapshot.Read(file, func(r *storage.Reader) {
		if isFirst {
			m.origin = origin(r.Word())
			isFirst = false
			return
		}
		var digest storage.Digest
		digest[0] = r.Word()
		digest[1] = r.Word()
		m.ledgers[digest] = readLongText(r)
	})
}

// readLongText is Reader.Text for a text that may be longer than the reader's buffer.
func readLongText(r *storage.Reader) string {
	const pieceSize = 32 << 10
	var text []byte
	left := r.Word()
	for left > 0 && r.OK() {
		size := min(left, pieceSize)
		text = append(text, r.Bytes(size)...)
		left -= size
	}
	return string(text)
}
