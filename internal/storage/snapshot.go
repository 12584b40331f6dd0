package storage

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"

	"github.com/tollgate-rls/tollgate/backend"
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// A Snapshot is one kind and version of saved state. Its file is little-endian: a magic
// text, a 32-bit version, the content, and the CRC-32C of all that.
type Snapshot struct {
	Magic   string
	Version uint32
}

// Write frames what content writes.
func (f Snapshot) Write(w io.Writer, content func(io.Writer) error) error {
	sum := crc32.New(castagnoli)
	out := io.MultiWriter(w, sum)
	if _, err := out.Write(binary.LittleEndian.AppendUint32([]byte(f.Magic), f.Version)); err != nil {
		return err
	}
	if err := content(out); err != nil {
		return err
	}
	return binary.Write(w, binary.LittleEndian, sum.Sum32())
}

// Read checks the whole snapshot, and only then calls record until none is left.
func (f Snapshot) Read(file *io.SectionReader, record func(*Reader)) error {
	header, trailer := make([]byte, len(f.Magic)+4), make([]byte, crc32.Size)
	start, end := int64(len(header)), file.Size()-crc32.Size
	if end < start {
		return fmt.Errorf("%w: it is cut short", backend.ErrDamaged)
	}
	sum := crc32.New(castagnoli)
	_, headerErr := file.ReadAt(header, 0)
	_, trailerErr := file.ReadAt(trailer, end)
	_, bodyErr := io.Copy(sum, io.NewSectionReader(file, 0, end))
	if err := errors.Join(headerErr, trailerErr, bodyErr); err != nil {
		return err
	}
	if string(header[:len(f.Magic)]) != f.Magic || binary.LittleEndian.Uint32(trailer) != sum.Sum32() {
		return fmt.Errorf("%w: its checksum does not match", backend.ErrDamaged)
	}
	if version := binary.LittleEndian.Uint32(header[len(f.Magic):]); version != f.Version {
		return fmt.Errorf("the snapshot has format version %d, and this release reads version %d", version, f.Version)
	}

	r := &Reader{in: bufio.NewReaderSize(io.NewSectionReader(file, start, end-start), maxField)}
	for r.OK() {
		if _, err := r.in.Peek(1); errors.Is(err, io.EOF) {
			return nil
		}
		record(r)
	}
	return fmt.Errorf("%w: a record is cut short", backend.ErrDamaged)
}

const maxField = 64 << 10

// A Reader reads fields, which are zero once one has been missing.
type Reader struct {
	in     *bufio.Reader
	failed bool
}

// OK reports whether every field so far was there.
func (r *Reader) OK() bool { return !r.failed }

// Bytes returns a field that is valid until the next is read.
func (r *Reader) Bytes(size uint64) []byte {
	field, err := r.in.Peek(int(min(size, maxField+1)))
	if r.failed = r.failed || err != nil; r.failed {
		return nil
	}
	_, _ = r.in.Discard(len(field))
	return field
}

// Word returns 64 bits.
func (r *Reader) Word() uint64 {
	if field := r.Bytes(8); field != nil {
		return binary.LittleEndian.Uint64(field)
	}
	return 0
}

// AppendWords is the way to write what Word reads.
func AppendWords(b []byte, words ...uint64) []byte {
	for _, word := range words {
		b = binary.LittleEndian.AppendUint64(b, word)
	}
	return b
}
