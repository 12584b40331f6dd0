package adminapi

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"time"

	"github.com/tollgate-rls/tollgate/internal/bounded"
)

// A backup is a magic text, a 32-bit version, and frames. A frame is a byte for its kind, a
// 32-bit length, that many bytes of records, and the CRC-32C of all the backup up to there,
// less the earlier checksums. So a frame that is changed, moved or left out shows at once.
// The first frame is the header, and the last is the end. Numbers are little-endian.
//
// Each step of a restore is a small backup of its own, with the same header.
const (
	backupMagic   = "tollgate backup\n"
	backupVersion = 1

	// MaxFrameSize bounds what a reader holds. Writers aim far below it.
	MaxFrameSize = 16 << 20

	lengthSize = 4
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// A FrameKind says what a frame's records are. The values are stored.
type FrameKind byte

// The kinds of frame.
const (
	GroupFrame    FrameKind = 'g'
	ConsumerFrame FrameKind = 'c'
	HistoryFrame  FrameKind = 'h'
	BanFrame      FrameKind = 'b'
	BucketFrame   FrameKind = 'u'

	headerFrame FrameKind = '['
	endFrame    FrameKind = ']'
	// failureFrame ends a backup that the server could not finish, and says why.
	failureFrame FrameKind = '!'
)

// A Frame holds some records of one kind. Only the server knows what is in them.
type Frame struct {
	Kind    FrameKind
	Records []string
}

// A BackupHeader says where a backup is from.
type BackupHeader struct {
	// ID is random, and tells this backup from all others.
	ID        string    `json:"id"`
	Made      time.Time `json:"made"`
	KeyPrefix string    `json:"key_prefix"`
}

// A Step is the answer to one step of a restore, or of the import of a large export.
type Step struct {
	// Position stands for all that has been written so far. A client passes it on to the
	// next step, which is a 409 if the store has lost some of that.
	Position string `json:"position"`
	LossEnded
}

// A BackupWriter writes a backup. After an error it must not be used again.
type BackupWriter struct {
	w   io.Writer
	sum uint32
}

// NewBackupWriter writes the start of a backup.
func NewBackupWriter(w io.Writer, header BackupHeader) (*BackupWriter, error) {
	text, err := json.Marshal(header)
	if err != nil {
		return nil, err
	}
	start := binary.LittleEndian.AppendUint32([]byte(backupMagic), backupVersion)
	if _, err := w.Write(start); err != nil {
		return nil, err
	}
	b := &BackupWriter{w: w, sum: crc32.Checksum(start, castagnoli)}
	return b, b.Write(Frame{Kind: headerFrame, Records: []string{string(text)}})
}

// Write adds a frame.
func (b *BackupWriter) Write(frame Frame) error {
	out := make([]byte, 1+lengthSize)
	for _, record := range frame.Records {
		out = bounded.AppendText(out, record)
	}
	length := len(out) - 1 - lengthSize
	if length > MaxFrameSize {
		return fmt.Errorf("a record of about %d bytes is too large for a backup", length)
	}
	out[0] = byte(frame.Kind)
	binary.LittleEndian.PutUint32(out[1:], uint32(length))
	b.sum = crc32.Update(b.sum, castagnoli, out)
	_, err := b.w.Write(binary.LittleEndian.AppendUint32(out, b.sum))
	return err
}

// End says that the backup is whole.
func (b *BackupWriter) End() error { return b.Write(Frame{Kind: endFrame}) }

// Fail says that the backup is not whole, and why.
func (b *BackupWriter) Fail(cause error) error {
	return b.Write(Frame{Kind: failureFrame, Records: []string{cause.Error()}})
}

var (
	errNotBackup = errors.New("this is not a backup of Tollgate's; an export is for `tollgate policy import`")
	errCutShort  = errors.New("the backup is cut short")
)

// ReadBackup visits each frame once its checksum has proved right, until a visit fails. Only
// when it returns nil is the backup known to be whole.
func ReadBackup(r io.Reader, visit func(Frame) error) (BackupHeader, error) {
	in := backupReader{r: r}
	header, err := in.readHeader()
	for err == nil {
		var frame Frame
		frame, err = in.readFrame()
		if err != nil {
			break
		}
		switch frame.Kind {
		case GroupFrame, ConsumerFrame, HistoryFrame, BanFrame, BucketFrame:
			err = visit(frame)
		case failureFrame:
			err = fmt.Errorf("the server could not finish the backup: %s", frame.only())
		case endFrame:
			return header, in.checkEnd()
		default:
			err = in.damaged()
		}
	}
	return header, err
}

// only returns the record of a frame that should have one, or else "".
func (f Frame) only() string {
	if len(f.Records) != 1 {
		return ""
	}
	return f.Records[0]
}

type backupReader struct {
	r      io.Reader
	sum    uint32
	offset int64
}

func (b *backupReader) read(size int) ([]byte, error) {
	data := make([]byte, size)
	n, err := io.ReadFull(b.r, data)
	b.offset += int64(n)
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		err = errCutShort
	}
	return data[:n], err
}

func (b *backupReader) damaged() error {
	return fmt.Errorf("the backup is damaged, before byte %d", b.offset)
}

func (b *backupReader) readHeader() (header BackupHeader, _ error) {
	start, err := b.read(len(backupMagic) + lengthSize)
	shared := min(len(start), len(backupMagic))
	if string(start[:shared]) != backupMagic[:shared] {
		return header, errNotBackup
	}
	if err != nil {
		return header, err
	}
	version := binary.LittleEndian.Uint32(start[len(backupMagic):])
	if version != backupVersion {
		return header, fmt.Errorf("the backup has version %d, and this release reads version %d", version, backupVersion)
	}
	b.sum = crc32.Checksum(start, castagnoli)

	frame, err := b.readFrame()
	if err != nil {
		return header, err
	}
	err = json.Unmarshal([]byte(frame.only()), &header)
	if err != nil || frame.Kind != headerFrame {
		return header, b.damaged()
	}
	return header, nil
}

func (b *backupReader) readFrame() (Frame, error) {
	head, err := b.read(1 + lengthSize)
	if err != nil {
		return Frame{}, err
	}
	length := binary.LittleEndian.Uint32(head[1:])
	if length > MaxFrameSize {
		return Frame{}, b.damaged()
	}
	rest, err := b.read(int(length) + crc32.Size)
	if err != nil {
		return Frame{}, err
	}
	b.sum = crc32.Update(b.sum, castagnoli, head)
	b.sum = crc32.Update(b.sum, castagnoli, rest[:length])
	if b.sum != binary.LittleEndian.Uint32(rest[length:]) {
		return Frame{}, b.damaged()
	}

	frame := Frame{Kind: FrameKind(head[0])}
	records := bounded.NewReader(rest[:length])
	for records.More() {
		frame.Records = append(frame.Records, string(records.Text()))
	}
	if !records.OK() {
		return Frame{}, b.damaged()
	}
	return frame, nil
}

func (b *backupReader) checkEnd() error {
	_, err := b.read(1)
	if errors.Is(err, errCutShort) {
		return nil
	}
	if err != nil {
		return err
	}
	return errors.New("the backup is damaged: something follows its end")
}
