package process

import (
	"fmt"
	"io"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestAStuckLogCostsOneShortWaitAndKeepsItsFirstLines(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		reader, out := io.Pipe()
		w, start := NewLogQueue(out), time.Now()
		for i := range 3 * maxLines {
			_, _ = fmt.Fprintln(w, i)
		}
		if waited := time.Since(start); waited != patience {
			t.Errorf("the writes took %v", waited)
		}

		var text strings.Builder
		go func() { _, _ = io.Copy(&text, reader) }()
		synctest.Wait()
		_, _ = fmt.Fprintln(w, "later")
		w.Flush()
		synctest.Wait()
		if got := text.String(); !strings.HasPrefix(got, "0\n1\n") || !strings.HasSuffix(got, "\n1024\nlater\n") {
			t.Errorf("the log is %q", got)
		}
		close(w.lines)
		_ = out.Close()
	})
}
