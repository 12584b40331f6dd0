package banlist

import (
	"bufio"
	"io"

	"github.com/tollgate-rls/tollgate/internal/storage"
)

// A record is two texts, each after a word for its length: the bucket and its row.
var format = storage.Snapshot{Magic: "tollgate bans", Version: 1}

// Save implements backend.Saver, for a replica that is alone.
func (b *List) Save(w io.Writer) error {
	return format.Write(w, func(w io.Writer) error {
		out := bufio.NewWriter(w)
		for _, ban := range b.all() {
			for _, text := range [...]string{ban.Bucket, encode(ban)} {
				_, _ = out.Write(append(storage.AppendWords(nil, uint64(len(text))), text...)) // Flush reports it
			}
		}
		return out.Flush()
	})
}

// Restore implements backend.Saver.
func (b *List) Restore(file *io.SectionReader) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	return format.Read(file, func(r *storage.Reader) {
		text := func() string { return string(r.Bytes(r.Word())) }
		if ban := decode(text(), text()); ban != nil && ban.ForgetAt > b.now() {
			b.byBucket[ban.Bucket] = ban
		}
	})
}
