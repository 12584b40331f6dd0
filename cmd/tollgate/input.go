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

// An input reads a file that a person or another program has saved.
type input struct{ encoding string }

func (in *input) addFlags(f *pflag.FlagSet) {
	f.StringVar(&in.encoding, "encoding", "", "the file's `encoding` if it is not Unicode, such as windows-1252")
}

// read returns a file, or standard input for -, as UTF-8.
func (in *input) read(cmd *cobra.Command, path string) (text []byte, err error) {
	legacy, err := in.legacy()
	if err != nil {
		return nil, err
	}
	if path == "-" {
		text, err = io.ReadAll(cmd.InOrStdin())
	} else {
		text, err = os.ReadFile(path)
	}
	if err != nil {
		return nil, err
	}
	if text, err = usertext.DecodeStrictly(text, legacy); errors.Is(err, usertext.ErrNotUTF8) {
		return nil, fmt.Errorf("nothing was imported: %w\nSave the file as UTF-8, or name its encoding, as in --encoding windows-1252", err)
	} else if err != nil {
		return nil, fmt.Errorf("nothing was imported: %w", err)
	}
	return text, nil
}

func (in *input) legacy() (encoding.Encoding, error) {
	if in.encoding == "" {
		return nil, nil
	}
	if known, err := htmlindex.Get(in.encoding); err == nil {
		return known, nil
	}
	if known, _ := ianaindex.IANA.Encoding(in.encoding); known != nil {
		return known, nil
	}
	return nil, fmt.Errorf("--encoding %s is not known; try windows-1252, macintosh, cp850 or shift_jis", plain(in.encoding))
}
