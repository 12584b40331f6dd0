package decision

import (
	"testing"

	"github.com/tollgate-rls/tollgate/descriptors"
)

func TestADecisionGrownByALargeCallIsNotKept(t *testing.T) {
	for name, grow := range map[string]func(*Decision){
		"bytes":       func(d *Decision) { d.Message = make([]byte, 0, 1<<20) },
		"descriptors": func(d *Decision) { d.Call.Descriptors = make([]descriptors.Descriptor, 0, 1024) },
		"limits":      func(d *Decision) { d.Lines = make([]descriptors.Line, 0, 1024) },
	} {
		d := Acquire()
		grow(d)
		d.Release()
		if Acquire() == d {
			t.Errorf("one with room for many %s came back", name)
		}
	}
}
