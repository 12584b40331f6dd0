package activity

import (
	"bufio"
	"crypto/sha256"
	"encoding/hex"
	"hash"
	"maps"
	"slices"
	"strconv"
)

// A digest hashes nested values in the format from which versions of rules are made:
//
//   - A text is its length, a colon and its bytes. Numbers and flags are written as texts.
//   - A field is its label, as a text, and then its value. An unset field is left out.
//   - A list is its items, and a map its keys and values in the order of the keys.
//   - A list, a map and a run of fields each end in a semicolon. Some runs end in two.
//
// A hash takes every write, so no error is checked.
type digest struct {
	hash hash.Hash
	out  *bufio.Writer
}

func newDigest() digest {
	sum := sha256.New()
	return digest{hash: sum, out: bufio.NewWriter(sum)}
}

// sum returns the hash of all that has been written, in hexadecimal.
func (d digest) sum() string {
	_ = d.out.Flush()
	return hex.EncodeToString(d.hash.Sum(nil))
}

func (d digest) text(text string) {
	length := strconv.AppendInt(d.out.AvailableBuffer(), int64(len(text)), 10)
	_, _ = d.out.Write(append(length, ':'))
	_, _ = d.out.WriteString(text)
}

func (d digest) end() { _ = d.out.WriteByte(';') }

func (d digest) endTwice() {
	d.end()
	d.end()
}

func (d digest) textField(label, value string) {
	if value != "" {
		d.text(label)
		d.text(value)
	}
}

func (d digest) flagField(label string, value bool) {
	if value {
		d.textField(label, "true")
	}
}

func (d digest) numberField(label string, value int64) {
	if value != 0 {
		d.textField(label, strconv.FormatInt(value, 10))
	}
}

func (d digest) fractionField(label string, value float64) {
	if value != 0 {
		d.textField(label, strconv.FormatFloat(value, 'g', -1, 64))
	}
}

func optionalField[T any](d digest, label string, value *T, write func(*T)) {
	if value != nil {
		d.text(label)
		write(value)
	}
}

// listField takes only nil to be unset, since an empty list can mean something else than
// none: a meter whose LearnBy is empty still learns.
func listField[T any](d digest, label string, items []T, write func(T)) {
	if items != nil {
		d.text(label)
		writeList(d, items, write)
	}
}

// mapField takes only nil to be unset, as listField does.
func mapField[T any](d digest, label string, items map[string]T, write func(T)) {
	if items != nil {
		d.text(label)
		writeMap(d, items, write)
	}
}

func writeList[T any](d digest, items []T, write func(T)) {
	for _, item := range items {
		write(item)
	}
	d.end()
}

func writeMap[T any](d digest, items map[string]T, write func(T)) {
	for _, key := range slices.Sorted(maps.Keys(items)) {
		d.text(key)
		write(items[key])
	}
	d.end()
}
