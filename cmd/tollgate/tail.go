package main

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"os/signal"
	"strconv"
	"strings"
	"time"
	"unicode/utf16"

	"github.com/spf13/cobra"

	"github.com/tollgate-rls/tollgate/internal/adminapi"
)

// tailSilence is how long a stream may be quiet. The server sends a line every few seconds.
const tailSilence = time.Minute

var errSilent = fmt.Errorf("the server has sent nothing for %v", tailSilence)

// A tailCommand holds the flags of tail.
type tailCommand struct {
	client

	// These choose the calls.
	domain  string
	entries []string
	results []string

	rate   int // the most calls that the server sends in a second
	count  int // how many to print before stopping, or 0 for no end
	reveal bool
	asJSON bool
}

func newTail() *cobra.Command {
	var t tailCommand
	cmd := &cobra.Command{
		Use:   "tail",
		Short: "Watch calls as a running server decides them",
		Long: `Print the calls that one replica decides, with the rule, price and answer of each.
Past --rate they are sampled. Descriptor values are masked unless you add --reveal.`,
		Example: `  tollgate tail --result unmatched
  tollgate tail --domain maps --entry developer=alice --reveal`,
		Args: needs(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			ctx, stop := signal.NotifyContext(cmd.Context(), os.Interrupt)
			defer stop()
			err := t.run(ctx, cmd.OutOrStdout(), cmd.ErrOrStderr())
			if ctx.Err() != nil {
				// An interrupt is the usual way to end a tail, so the broken stream is no failure.
				return nil
			}
			return err
		},
	}
	f := cmd.Flags()
	f.SortFlags = false
	f.StringVar(&t.domain, "domain", "", "only calls that name this `domain`")
	f.StringArrayVar(&t.entries, "entry", nil, "only calls with this `key` or key=value; repeat it to need several")
	f.StringSliceVar(&t.results, "result", nil,
		"only calls with one of these `results`: "+strings.Join(adminapi.TailResults, ", "))
	f.BoolVar(&t.reveal, "reveal", false, "show descriptor values, which may be API keys")
	f.IntVar(&t.rate, "rate", adminapi.DefaultTailRate,
		fmt.Sprintf("most calls shown in a second, up to %d", adminapi.MaxTailRate))
	f.IntVar(&t.count, "count", 0, "stop after this many calls")
	f.BoolVar(&t.asJSON, "json", false, "print each call as a line of JSON")
	t.addFlags(f)
	return cmd
}

// run prints calls to out, and all else to notes.
func (t *tailCommand) run(ctx context.Context, out, notes io.Writer) error {
	if t.count < 0 {
		return errors.New("--count must not be negative")
	}

	// A connection can die without being closed, and would then look like a quiet service.
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	silence := time.AfterFunc(tailSilence, func() { cancel(errSilent) })
	defer silence.Stop()

	stream, err := t.open(ctx, http.MethodGet, "/v1/tail?"+t.query().Encode(), nil)
	if err != nil {
		return err
	}
	defer stream.Close()

	const longestLine = 1 << 20
	lines := bufio.NewScanner(stream)
	lines.Buffer(nil, longestLine)

	notices := tailNotices{w: notes}
	printed := 0
	for lines.Scan() {
		// Only time spent waiting for the server counts as silence. A pager may hold up the
		// printing for as long as it likes.
		silence.Stop()

		var event adminapi.TailEvent
		if err := json.Unmarshal(lines.Bytes(), &event); err != nil {
			// If reading failed, the scanner hands over half a line, and its error is the cause.
			return fmt.Errorf("the stream broke off, or is not a tail: %w", cmp.Or(lines.Err(), err))
		}
		notices.note(event)
		if event.End != "" {
			return errors.New("the tail has ended: " + forTerminal(event.End))
		}
		if event.Call != nil {
			if _, err := io.WriteString(out, t.format(event.Call)); err != nil {
				return err
			}
			printed++
			if printed == t.count {
				return nil
			}
		}

		silence.Reset(tailSilence)
	}
	// The server says why it ends a tail, so even a clean end without that line is a failure.
	return fmt.Errorf("the stream broke off: %w", cmp.Or(context.Cause(ctx), lines.Err(), io.ErrUnexpectedEOF))
}

func (t *tailCommand) query() url.Values {
	return url.Values{
		"domain": {t.domain},
		"entry":  t.entries,
		"result": t.results,
		"reveal": {strconv.FormatBool(t.reveal)},
		"rate":   {strconv.Itoa(t.rate)},
	}
}

// tailNotices prints what a stream says of itself: whose it is, and how much it leaves out.
type tailNotices struct {
	w io.Writer
	// skipped counts the calls that were left out since the last notice of that.
	skipped int64
}

func (n *tailNotices) note(event adminapi.TailEvent) {
	if event.Replica != "" {
		fmt.Fprintln(n.w, "watching the replica", adminapi.Word(event.Replica))
	}
	// The count waits for a line without a call, which the server sends every few seconds.
	// Otherwise a busy stream would have a notice for each call.
	n.skipped += event.Skipped
	if n.skipped > 0 && event.Call == nil {
		fmt.Fprintf(n.w, "(%s not shown)\n", count(int(n.skipped), "call"))
		n.skipped = 0
	}
}

// format returns the lines for one call.
func (t *tailCommand) format(call *adminapi.Call) string {
	if t.asJSON {
		text, _ := json.Marshal(call) // cannot fail, since it has just been read from JSON
		return escapeUnprintable(string(text)) + "\n"
	}

	timeOfDay := call.Time.Local().Format("15:04:05.000")
	text := fmt.Sprintf("%s %s %s", timeOfDay, adminapi.Word(call.Domain), adminapi.Word(call.Result))
	if call.HeldSeconds > 0 {
		held := time.Duration(call.HeldSeconds * float64(time.Second))
		text += fmt.Sprintf(", held for %v", held.Round(time.Millisecond))
	}
	if call.Error != "" {
		text += ": " + forTerminal(call.Error)
	}
	for _, descriptor := range call.Descriptors {
		text += "\n  " + descriptor.String()
	}
	if call.Shortened {
		text += "\n  (and more)"
	}
	return text + "\n"
}

// escapeUnprintable escapes the characters that encoding/json leaves as they are, but that a
// terminal may act on. The result is JSON of the same meaning.
func escapeUnprintable(encoded string) string {
	var text strings.Builder
	for _, r := range encoded {
		if strconv.IsPrint(r) {
			text.WriteRune(r)
			continue
		}
		// JSON's escapes have four digits, so a character beyond those takes two.
		for _, unit := range utf16.AppendRune(nil, r) {
			fmt.Fprintf(&text, `\u%04x`, unit)
		}
	}
	return text.String()
}
