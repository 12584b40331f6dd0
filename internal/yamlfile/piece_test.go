package yamlfile

import (
	"fmt"
	"math"
	"strings"
	"testing"
)

// spell writes out all that a parser can learn of a value.
func spell(out *strings.Builder, v Value) {
	fmt.Fprintf(out, "(%d:%d %d %t", v.node.line, v.node.column, v.node.kind, v.node.quoted)
	if v.IsScalar() {
		fmt.Fprintf(out, " %q", v.text())
	}
	for i := 0; i < int(v.node.count) && out.Len() < 1<<20; i++ {
		spell(out, v.child("", i))
	}
	out.WriteByte(')')
}

func readInPieces(text string, limit, pieceSize int) string {
	var r Reader
	var out strings.Builder
	for _, document := range r.documents("f", []byte(text), limit, pieceSize) {
		spell(&out, document)
	}
	return fmt.Sprint(out.String(), r.Faults)
}

func FuzzPiecesReadAsTheWholeDoes(f *testing.F) {
	for _, seed := range []string{
		"a: &x 1\nb:\n- *x\n# c\n\n- &x {k: v}\n-\n  c:\n  - *x\n  - &y 2\n  d: ~\n- ~\ne: *y\n---\n- 1\n- 2",
		"a: &l\r\n  - k: |+\r\n      x\r\n\r\n  - k: >2\r\n       y\r\n  - - 1\r\n    - 2\r\nb: *l\r\n",
		"a: |\n  - no\n  - list\nb: \"\n- nor\n- this\"\n", "a:\n- \"x\n- y\"\n- [1,\n- 2]\n", "a: b\n  - c\n  - d\n",
		"a: &a\n- *a\n- 1\n", "a:\n- 1\n- *b\n- &b 2\n", "a:\n- 1\n\t- 2\n- 3: [\n", "a:\n  - 1\n  - 2\n - 3\n", "a:\r- 1\n- 2\u2028- 3\n- 4\n",
		"%TAG !! tag:x,\n---\n- !!null 1\n- 2\n", "? - 1\n  - 2\n: - 3\n  - 4\n", "- &a 1\n- 2\n---\n- *a\n- 3\n",
		"{\"a\": [1, {\"b\": null}],\n \"c\": 2}\n---\n{d: 1}", "{a: 1}: b\n", "{a: [1,, 2]}", "{a: *b}",
	} {
		f.Add(seed, uint8(0), false)
		f.Add(seed, uint8(8), true)
	}
	f.Fuzz(func(t *testing.T, text string, pieceSize uint8, firstOnly bool) {
		limit := math.MaxInt
		if firstOnly {
			limit = 1
		}
		if got, want := readInPieces(text, limit, int(pieceSize)), readInPieces(text, limit, math.MaxInt); got != want {
			t.Errorf("%q\ngave %.2000s\nwant %.2000s", text, got, want)
		}
	})
}
