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

type tailCommand struct {
	client
	domain           string
	entries, results []string
	rate, count      int
	reveal, asJSON   bool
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
			if err := t.run(ctx, cmd.OutOrStdout(), cmd.ErrOrStderr()); ctx.Err() == nil {
				return err
			}
			return nil
		},
	}
	f := cmd.Flags()
	f.SortFlags = false
	f.StringVar(&t.domain, "domain", "", "only calls that name this `domain`")
	f.StringArrayVar(&t.entries, "entry", nil, "only calls with this `key` or key=value; repeat it to need several")
	f.StringSliceVar(&t.results, "result", nil, "only calls with one of these `results`: "+strings.Join(adminapi.TailResults, ", "))
	f.BoolVar(&t.reveal, "reveal", false, "show descriptor values, which may be API keys")
	f.IntVar(&t.rate, "rate", adminapi.DefaultTailRate, fmt.Sprintf("most calls shown in a second, up to %d", adminapi.MaxTailRate))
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
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	silence := time.AfterFunc(tailSilence, func() { cancel(errSilent) })
	defer silence.Stop()

	query := url.Values{
		"domain": {t.domain}, "entry": t.entries, "result": t.results, "reveal": {strconv.FormatBool(t.reveal)}, "rate": {strconv.Itoa(t.rate)},
	}
	stream, err := t.open(ctx, http.MethodGet, "/v1/tail?"+query.Encode(), nil)
	if err != nil {
		return err
	}
	defer stream.Close()

	const longestLine = 1 << 20
	lines := bufio.NewScanner(stream)
	lines.Buffer(nil, longestLine)
	printed, skipped := 0, int64(0)
	for ; lines.Scan(); silence.Reset(tailSilence) {
		silence.Stop() // a pager may hold up the printing for as long as it likes
		var event adminapi.TailEvent
		if err := json.Unmarshal(lines.Bytes(), &event); err != nil {
			return fmt.Errorf("the stream broke off, or is not a tail: %w", cmp.Or(lines.Err(), err))
		}
		if event.Replica != "" {
			fmt.Fprintln(notes, "watching the replica", adminapi.Word(event.Replica))
		}
		// Only at the server's pulse, or a busy stream would have a note for each call.
		if skipped += event.Skipped; skipped > 0 && event.Call == nil {
			fmt.Fprintf(notes, "(%s not shown)\n", count(int(skipped), "call"))
			skipped = 0
		}
		if event.End != "" {
			return errors.New("the tail has ended: " + adminapi.Printable(event.End))
		}
		if event.Call == nil {
			continue
		}
		if _, err := io.WriteString(out, t.format(event.Call)); err != nil {
			return err
		}
		if printed++; printed == t.count {
			return nil
		}
	}
	return fmt.Errorf("the stream broke off: %w", cmp.Or(context.Cause(ctx), lines.Err(), io.ErrUnexpectedEOF))
}

func (t *tailCommand) format(call *adminapi.Call) string {
	if t.asJSON {
		text, _ := json.Marshal(call) // it has just been read from JSON
		return escapeUnprintable(string(text)) + "\n"
	}
	text := fmt.Sprintf("%s %s %s", call.Time.Local().Format("15:04:05.000"), adminapi.Word(call.Domain), adminapi.Word(call.Result))
	if call.HeldSeconds > 0 {
		text += fmt.Sprintf(", held for %v", time.Duration(call.HeldSeconds*float64(time.Second)).Round(time.Millisecond))
	}
	if call.Error != "" {
		text += ": " + adminapi.Printable(call.Error)
	}
	for _, descriptor := range call.Descriptors {
		text += "\n  " + descriptor.String()
	}
	if call.Shortened {
		text += "\n  (and more)"
	}
	return text + "\n"
}

// escapeUnprintable covers what encoding/json leaves as it is, and a terminal may act on.
func escapeUnprintable(encoded string) string {
	var text strings.Builder
	for _, r := range encoded {
		if strconv.IsPrint(r) {
			text.WriteRune(r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			fmt.Fprintf(&text, `\u%04x`, unit)
		}
	}
	return text.String()
}
