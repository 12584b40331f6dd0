package storage

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/internal/bounded"
)

const (
	versionSize = 4
	wordSize    = 8
	// maxField is the size of a Reader's buffer, and so of the longest field that it can read.
	maxField = 64 << 10
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// A Snapshot is one kind and version of saved state. Its file is little-endian: a magic
// text, a 32-bit version, the content, and the CRC-32C of all that.
//
// Nothing is restored from a file whose checksum is wrong. To promise that without holding
// the whole file in memory, it is read twice.
type Snapshot struct {
	Magic   string
	Version uint32
}

// Write writes a whole snapshot, with what content writes in the middle.
func (f Snapshot) Write(w io.Writer, content func(io.Writer) error) error {
	sum := crc32.New(castagnoli)
	out := io.MultiWriter(w, sum)
	header := binary.LittleEndian.AppendUint32([]byte(f.Magic), f.Version)
	if _, err := out.Write(header); err != nil {
		return err
	}
	if err := content(out); err != nil {
		return err
	}
	return binary.Write(w, binary.LittleEndian, sum.Sum32())
}

// Read checks the whole snapshot, and only then calls record until no content is left.
// Each call must read one record. The error for a damaged file wraps backend.ErrDamaged.
func (f Snapshot) Read(file *io.SectionReader, record func(*Reader)) error {
	content, err := f.check(file)
	if err != nil {
		return err
	}
	r := &Reader{source: content, unbuffered: content.Size(), buffer: make([]byte, maxField)}
	for r.OK() {
		if r.isAtEnd() {
			return nil
		}
		record(r)
	}
	return fmt.Errorf("%w: a record is cut short", backend.ErrDamaged)
}

// check returns the content of a file that is whole, and of this kind and version.
func (f Snapshot) check(file *io.SectionReader) (content *io.SectionReader, _ error) {
	header := make([]byte, len(f.Magic)+versionSize)
	trailer := make([]byte, crc32.Size)
	start := int64(len(header))
	end := file.Size() - crc32.Size
	if end < start {
		return nil, fmt.Errorf("%w: it is cut short", backend.ErrDamaged)
	}

	sum := crc32.New(castagnoli)
	_, headerErr := file.ReadAt(header, 0)
	_, trailerErr := file.ReadAt(trailer, end)
	_, bodyErr := io.Copy(sum, io.NewSectionReader(file, 0, end))
	if err := errors.Join(headerErr, trailerErr, bodyErr); err != nil {
		return nil, err
	}
	if string(header[:len(f.Magic)]) != f.Magic || binary.LittleEndian.Uint32(trailer) != sum.Sum32() {
		return nil, fmt.Errorf("%w: its checksum does not match", backend.ErrDamaged)
	}

	// Another version is not damage. A damaged file is set aside and its quotas start
	// afresh, but this one is good, and the release that wrote it can still use it.
	version := binary.LittleEndian.Uint32(header[len(f.Magic):])
	if version != f.Version {
		return nil, fmt.Errorf("the snapshot has format version %d, and this release reads version %d", version, f.Version)
	}
	return io.NewSectionReader(file, start, end-start), nil
}

// A Reader reads the fields of a snapshot's content, which are zero once one has been
// missing. It is a bounded.Reader over a buffer that it refills from the file.
type Reader struct {
	source io.Reader
	// unbuffered is how many bytes of the content are still in source.
	unbuffered int64
	buffer     []byte
	fields     bounded.Reader[[]byte]
}

// OK reports whether every field so far was there.
func (r *Reader) OK() bool { return r.fields.OK() }

func (r *Reader) isAtEnd() bool { return r.unbuffered == 0 && len(r.fields.Rest()) == 0 }

// Bytes returns a field that is valid until the next is read. One of more than 64 KiB
// counts as missing.
func (r *Reader) Bytes(size uint64) []byte {
	if r.OK() && size > uint64(len(r.fields.Rest())) {
		r.refill()
	}
	return r.fields.Take(size)
}

// refill moves what is unread to the start of the buffer, and fills the rest.
func (r *Reader) refill() {
	kept := copy(r.buffer, r.fields.Rest())
	// A short read is usual at the end. If it leaves too little, the field is missing.
	added, _ := io.ReadFull(r.source, r.buffer[kept:])
	r.unbuffered -= int64(added)
	r.fields = bounded.NewReader(r.buffer[:kept+added])
}

// Word returns 64 bits.
func (r *Reader) Word() uint64 {
	field := r.Bytes(wordSize)
	if !r.OK() {
		return 0
	}
	return binary.LittleEndian.Uint64(field)
}

// Text returns a copy of a text that AppendTexts wrote.
func (r *Reader) Text() string { return string(r.Bytes(r.Word())) }

// AppendWords is the way to write what Word reads.
func AppendWords(b []byte, words ...uint64) []byte {
	for _, word := range words {
		b = binary.LittleEndian.AppendUint64(b, word)
	}
	return b
}

// AppendTexts appends each text after a word for its length.
func AppendTexts(b []byte, texts ...string) []byte {
	for _, text := range texts {
		b = AppendWords(b, uint64(len(text)))
		b = append(b, text...)
	}
	return b
}
