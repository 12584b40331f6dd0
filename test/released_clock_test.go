package test

import (
	"bytes"
	"encoding/base64"
	endian "encoding/binary"
	"hash/crc32"
	"math"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"go.etcd.io/bbolt"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

// A timeShift makes stored data look recent, whatever today's date is. Bans, places and
// learned weights lapse, and a built program's clock cannot be set, so the tests move the
// times in a copy of the data. What this file knows of the formats is released, so a
// change to the product is never a reason to change it.
type timeShift struct {
	t        *testing.T
	recorded time.Time
	by       time.Duration
}

// newTimeShift returns the shift after which a recording of the second release is age old.
func newTimeShift(t *testing.T, store string, age time.Duration) timeShift {
	text := testenv.ReadFile(t, secondRelease.file(store, "time.txt"))
	recorded, err := time.Parse(time.RFC3339, strings.TrimSpace(text))
	testenv.Must(t, err)
	return timeShift{t: t, recorded: recorded, by: time.Since(recorded) - age}
}

// isTime tells Unix microseconds from the other numbers in a recording. No time in one is
// long before it was made, or further ahead than the longest period of its rules.
func (s timeShift) isTime(number float64) bool {
	earliest := s.recorded.AddDate(0, 0, -1).UnixMicro()
	latest := s.recorded.AddDate(1, 1, 0).UnixMicro()
	return number >= float64(earliest) && number <= float64(latest)
}

var (
	decimalNumber = regexp.MustCompile(`[0-9]+`)
	writtenTime   = regexp.MustCompile(`\d{4}-\d\d-\d\dT[\d:.]+Z`)
)

// inDecimals moves the times that are written as Unix microseconds or milliseconds.
func (s timeShift) inDecimals(data []byte) []byte {
	return decimalNumber.ReplaceAllFunc(data, func(digits []byte) []byte {
		number, err := strconv.ParseInt(string(digits), 10, 64)
		switch {
		case err != nil:
			return digits
		case s.isTime(float64(number)):
			return strconv.AppendInt(nil, number+s.by.Microseconds(), 10)
		case s.isTime(float64(number) * 1000):
			return strconv.AppendInt(nil, number+s.by.Milliseconds(), 10)
		}
		return digits
	})
}

// inDates moves the times that are written as in RFC 3339.
func (s timeShift) inDates(data []byte) []byte {
	return writtenTime.ReplaceAllFunc(data, func(text []byte) []byte {
		written, err := time.Parse(time.RFC3339, string(text))
		testenv.Must(s.t, err)
		return written.Add(s.by).AppendFormat(nil, time.RFC3339Nano)
	})
}

// inWords moves the times that are 64-bit integers or floats.
func (s timeShift) inWords(data []byte) []byte {
	var moved []byte
	for len(data) >= 8 {
		word := endian.LittleEndian.Uint64(data)
		switch {
		case s.isTime(float64(word)):
			word += uint64(s.by.Microseconds())
		case s.isTime(math.Float64frombits(word)):
			word = math.Float64bits(math.Float64frombits(word) + float64(s.by.Microseconds()))
		default:
			moved = append(moved, data[0])
			data = data[1:]
			continue
		}
		moved = endian.LittleEndian.AppendUint64(moved, word)
		data = data[8:]
	}
	return append(moved, data...)
}

// inVarints moves the times that are varints.
func (s timeShift) inVarints(data []byte) []byte {
	var moved []byte
	for len(data) > 0 {
		number, size := endian.Uvarint(data)
		if s.isTime(float64(number)) {
			moved = endian.AppendUvarint(moved, number+uint64(s.by.Microseconds()))
			data = data[size:]
		} else {
			moved = append(moved, data[0])
			data = data[1:]
		}
	}
	return moved
}

// underChecksum changes a snapshot or a receipt, both of which end with a CRC-32C.
func underChecksum(data []byte, change func([]byte) []byte) []byte {
	content := change(data[:len(data)-crc32.Size])
	sum := crc32.Checksum(content, crc32.MakeTable(crc32.Castagnoli))
	return endian.LittleEndian.AppendUint32(content, sum)
}

// receipt moves the times in a receipt, or in the one that ends a short receipt.
func (s timeShift) receipt(text string) string {
	start, encoded, found := strings.Cut(text, "r1.")
	if !found {
		return text
	}
	data, err := base64.RawURLEncoding.DecodeString(encoded)
	testenv.Must(s.t, err)
	return start + "r1." + base64.RawURLEncoding.EncodeToString(underChecksum(data, s.inVarints))
}

// History is stored in volumes of 32 days, and only a table's name says which volume it
// is of. So history moves by whole volumes, and ends up to 64 days older than the rest.
const historyVolume = 32 * 24 * time.Hour

func (s timeShift) volumes() int { return int(s.by/historyVolume) - 1 }

// historyTable moves a table whose name ends with its volume's number.
func (s timeShift) historyTable(name string) string {
	start := strings.LastIndexAny(name, ":}") + 1
	volume, err := strconv.Atoi(name[start:])
	testenv.Must(s.t, err)
	return name[:start] + strconv.Itoa(volume+s.volumes())
}

// historyFile renames each table of a history.db, and moves the time at which it lapses.
func (s timeShift) historyFile(path string) {
	db, err := bbolt.Open(path, 0o600, nil)
	testenv.Must(s.t, err)
	defer db.Close()
	testenv.Must(s.t, db.Update(func(tx *bbolt.Tx) error {
		tables := tx.Bucket([]byte("history v1"))
		var names [][]byte
		testenv.Must(s.t, tables.ForEachBucket(func(name []byte) error {
			names = append(names, bytes.Clone(name))
			return nil
		}))
		for _, name := range names {
			s.renameHistoryTable(tables, name)
		}
		return nil
	}))
}

func (s timeShift) renameHistoryTable(tables *bbolt.Bucket, name []byte) {
	if s.volumes() == 0 {
		return
	}
	table := tables.Bucket(name)
	moved, err := tables.CreateBucket([]byte(s.historyTable(string(name))))
	testenv.Must(s.t, err)
	testenv.Must(s.t, table.ForEach(moved.Put))
	testenv.Must(s.t, moved.SetSequence(table.Sequence()+uint64(int64(s.by.Seconds()))))
	testenv.Must(s.t, tables.DeleteBucket(name))
}

// dataDir returns a moved copy of the recorded data directory.
func (s timeShift) dataDir() string {
	dir := s.t.TempDir()
	testenv.Must(s.t, os.CopyFS(dir, os.DirFS(secondRelease.file("disk", "data"))))
	for name, change := range map[string]func([]byte) []byte{
		"buckets":   s.inWords,
		"estimates": s.inWords,
		"bans":      s.inDecimals,
		"learned":   s.inDecimals,
	} {
		path := filepath.Join(dir, name)
		moved := underChecksum([]byte(testenv.ReadFile(s.t, path)), change)
		testenv.WriteFile(s.t, path, string(moved))
	}
	s.historyFile(filepath.Join(dir, "history.db"))
	return dir
}

var quotedWord = regexp.MustCompile(`"(\\.|[^"\\])*"`)

// fill writes a moved copy of the recorded keys to a Redis.
func (s timeShift) fill(redis *testenv.Redis) {
	for line := range strings.Lines(testenv.ReadFile(s.t, secondRelease.file("redis", "keys.txt"))) {
		var words []string
		for _, quoted := range quotedWord.FindAllString(line, -1) {
			word, err := strconv.Unquote(quoted)
			testenv.Must(s.t, err)
			words = append(words, word)
		}
		key := words[1]
		command := []any{words[0], s.redisKey(key)}
		for _, value := range words[2:] {
			command = append(command, s.redisValue(key, value))
		}
		redis.Do(command...)
	}
}

var historyTableKey = regexp.MustCompile(`^tollgate:v1:\{history:.*\}\d+$`)

func (s timeShift) redisKey(key string) string {
	if historyTableKey.MatchString(key) {
		return s.historyTable(key)
	}
	return key
}

func (s timeShift) redisValue(key, value string) string {
	// Policy never lapses, and the rows of history hold no times.
	if strings.Contains(key, "{policy") || strings.Contains(key, "{history:") {
		return value
	}
	return string(s.inWords(s.inDates(s.inDecimals([]byte(value)))))
}
