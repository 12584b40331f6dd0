package learning

import (
	"errors"
	"io"

	"github.com/tollgate-rls/tollgate/internal/storage"
)

// A record is three texts, each after a word for its length: the book, the key and the fact.
var format = storage.Snapshot{Magic: "tollgate learned", Version: 1}

// Save implements backend.Saver, for a replica that is alone.
func (m *Memory) Save(w io.Writer) error {
	return format.Write(w, func(w io.Writer) error { return errors.Join(m.kinds.save(w), m.trends.save(w)) })
}

func (b *book[F, L]) save(w io.Writer) error {
	var records []byte
	for key, e := range b.entries.All() {
		if e.fact.lapses() <= b.now() {
			continue
		}
		for _, text := range [...]string{b.name, key, encode(e.fact)} {
			records = append(storage.AppendWords(records, uint64(len(text))), text...)
		}
	}
	_, err := w.Write(records)
	return err
}

// Restore implements backend.Saver.
func (m *Memory) Restore(file *io.SectionReader) error {
	return format.Read(file, func(r *storage.Reader) {
		text := func() string { return string(r.Bytes(r.Word())) }
		switch name, key, fact := text(), text(), text(); name {
		case m.kinds.name:
			m.kinds.hear(key, fact, nil)
		case m.trends.name:
			m.trends.hear(key, fact, nil)
		}
	})
}
