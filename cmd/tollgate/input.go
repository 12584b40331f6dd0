package main

import (
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/ianaindex"

	"github.com/tollgate-rls/tollgate/internal/usertext"
)

// An input reads a file to import, which a person or another program has saved. It knows the
// forms of Unicode by sight, but never guesses at a legacy encoding: a wrong guess would
// store ids that no caller sends.
type input struct {
	encoding string // as --encoding names it
}

func (in *input) addFlags(f *pflag.FlagSet) {
	f.StringVar(&in.encoding, "encoding", "", "the file's `encoding` if it is not Unicode, such as windows-1252")
}

// read returns a file, or standard input for -, as UTF-8.
func (in *input) read(cmd *cobra.Command, path string) ([]byte, error) {
	// A wrong --encoding is reported before standard input is waited for.
	if _, err := in.legacyEncoding(); err != nil {
		return nil, err
	}
	data, err := readFileOrStdin(cmd, path)
	if err != nil {
		return nil, err
	}
	return in.decode(data)
}

// decode returns a file's content as UTF-8.
func (in *input) decode(data []byte) ([]byte, error) {
	legacy, err := in.legacyEncoding()
	if err != nil {
		return nil, err
	}
	text, err := usertext.DecodeStrictly(data, legacy)
	if errors.Is(err, usertext.ErrNotUTF8) {
		return nil, fmt.Errorf("nothing was imported: %w\n"+
			"Save the file as UTF-8, or name its encoding, as in --encoding windows-1252", err)
	}
	if err != nil {
		return nil, fmt.Errorf("nothing was imported: %w", err)
	}
	return text, nil
}

func readFileOrStdin(cmd *cobra.Command, path string) ([]byte, error) {
	if path == "-" {
		return io.ReadAll(cmd.InOrStdin())
	}
	return os.ReadFile(path)
}

// legacyEncoding returns the one that --encoding names, or nil if it names none.
func (in *input) legacyEncoding() (encoding.Encoding, error) {
	if in.encoding == "" {
		return nil, nil
	}
	if known, err := htmlindex.Get(in.encoding); err == nil {
		return known, nil
	}
	// The web's list lacks some, such as cp850. IANA's returns nil and no error for a name
	// that it knows but cannot decode.
	if known, _ := ianaindex.IANA.Encoding(in.encoding); known != nil {
		return known, nil
	}
	return nil, fmt.Errorf("--encoding %s is not known; try windows-1252, macintosh, cp850 or shift_jis",
		forTerminal(in.encoding))
}
