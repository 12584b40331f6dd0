package bounded_test

import (
	"bytes"
	"encoding/binary"
	"math"
	"testing"

	"github.com/tollgate-rls/tollgate/internal/bounded"
)

func TestAReaderGivesOnlyZerosOnceAFieldIsMissing(t *testing.T) {
	in := bounded.NewReader(string(bounded.AppendText(nil, "one")) + "\x09\x01\x02")
	if text := in.Text(); text != "one" || !in.More() {
		t.Fatalf("the first text is %q", text)
	}
	if text := in.Text(); text != "" || in.OK() {
		t.Errorf("a text that is longer than the data was read as %q", text)
	}
	if in.Uvarint() != 0 || in.Take(1) != "" || in.More() {
		t.Error("it went on reading")
	}
}

func FuzzUvarintAgreesWithTheStandardLibrary(f *testing.F) {
	f.Add([]byte{})
	f.Add([]byte{0x80})
	f.Add([]byte{0xac, 0x02, 0x01})
	f.Add(binary.AppendUvarint(nil, math.MaxUint64))
	f.Add(append(bytes.Repeat([]byte{0xff}, 9), 2))
	f.Add(append(bytes.Repeat([]byte{0x80}, 10), 0))
	f.Fuzz(func(t *testing.T, data []byte) {
		want, size := binary.Uvarint(data)
		in := bounded.NewReader(data)
		got := in.Uvarint()
		if got != want || in.OK() != (size > 0) || len(in.Rest()) != len(data)-max(size, 0) {
			t.Errorf("read %d and left %d bytes, want %d in %d bytes", got, len(in.Rest()), want, size)
		}
	})
}
