package receipt

import (
	"strings"
	"testing"
)

func TestATraceComesBackAndTakesNoChargesRoom(t *testing.T) {
	trace := Trace{ID: [16]byte{0: 0xFF, 8: 0xFE, 15: 1}, Span: [8]byte{0: 0xFD, 7: 2}}
	var kept, dropped int
	// These keys take the receipt from having room for all, to having none for its charge.
	for length := 6000; length < 6150; length++ {
		charge := placeholderFor("tokens")
		charge.Key = strings.Repeat("k", length)
		r := Receipt{ID: 1, Domain: "d", Charges: []Charge{charge}}
		_, want := r.Encode()

		r.Trace = trace
		text, leftOut := r.Encode()
		back, err := Decode(text)
		if err != nil || leftOut != want {
			t.Fatalf("with a key of %d bytes: %d left out, want %d; error %v", length, leftOut, want, err)
		}
		switch back.Trace {
		case trace:
			kept++
		case Trace{}:
			dropped++
		default:
			t.Fatalf("the trace came back as %v", back.Trace)
		}
	}
	if kept == 0 || dropped == 0 {
		t.Errorf("the trace was kept %d times and dropped %d, want some of each", kept, dropped)
	}
}
