package receipt

import "encoding/binary"

// A note's record has its kind and the index of its charge as numbers, and the note as its one text.
// Those take at most this much beside the note itself.
const noteOverhead = 8

// appendNotes appends a record for each note that there is room for.
func appendNotes(b []byte, charges []Charge, room int) []byte {
	const numbers, texts = 2, 1
	for i := range charges {
		note := charges[i].Note
		if len(note) == 0 || noteOverhead+len(note) > room {
			continue
		}
		room -= noteOverhead + len(note)
		// This is appendRecord, without the copy that a string would take.
		for _, number := range [...]int{numbers, noteKind, i, texts, len(note)} {
			b = binary.AppendUvarint(b, uint64(number))
		}
		b = append(b, note...)
	}
	return b
}

// note reads the rest of a record whose kind has been read. A note need not be UTF-8.
func (in *recordReader) note(charges []Charge) {
	i := in.anyNumber()
	if i >= uint64(len(charges)) || len(in.texts) == 0 {
		in.Fail()
		return
	}
	charges[i].Note = []byte(in.texts[0])
}
