package banlist

import (
	"bufio"
	"io"

	"github.com/tollgate-rls/tollgate/internal/storage"
)

// A record is two texts, each after a word for its length: the bucket and its row.
var format = storage.Snapshot{Magic: "tollgate bans", Version: 1}

// Save implements backend.Saver, for a replica that is alone.
func (l *List) Save(w io.Writer) error {
	return format.Write(w, func(w io.Writer) error {
		out := bufio.NewWriter(w)
		for _, ban := range l.all() {
			record := storage.AppendTexts(nil, ban.Bucket, encode(ban))
			_, _ = out.Write(record) // Flush returns any error
		}
		return out.Flush()
	})
}

// Restore implements backend.Saver.
func (l *List) Restore(file *io.SectionReader) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	return format.Read(file, func(r *storage.Reader) {
		bucket := r.Text()
		row := r.Text()
		ban := decode(bucket, row)
		if ban != nil && ban.ForgetAt > l.now() {
			l.set(ban)
		}
	})
}
