package learning

import (
	"errors"
	"io"
	"maps"

	"github.com/tollgate-rls/tollgate/internal/storage"
)

// A record is three texts, each after a word for its length: the table, the key and the value.
var format = storage.Snapshot{Magic: "tollgate learned", Version: 1}

// Save implements backend.Saver, for a replica that is alone.
func (m *Memory) Save(w io.Writer) error {
	return format.Write(w, func(w io.Writer) error {
		kindsErr := m.kinds.save(w)
		trendsErr := m.trends.save(w)
		return errors.Join(kindsErr, trendsErr)
	})
}

func (t *table[V, U]) save(w io.Writer) error {
	var records []byte
	// The cache's entry is the newer, where a key has both.
	entries := t.spared.all()
	maps.Insert(entries, t.entries.All())
	for key, current := range entries {
		if current.value.lapses() > t.now() {
			records = storage.AppendTexts(records, t.name, key, encode(current.value))
		}
	}
	_, err := w.Write(records)
	return err
}

// Restore implements backend.Saver. It passes over the records of tables that it does not know.
func (m *Memory) Restore(file *io.SectionReader) error {
	return format.Read(file, func(r *storage.Reader) {
		name := r.Text()
		key := r.Text()
		stored := r.Text()
		switch name {
		case m.kinds.name:
			m.kinds.setStored(key, stored, nil)
		case m.trends.name:
			m.trends.setStored(key, stored, nil)
		}
	})
}
