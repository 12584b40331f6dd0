package storage

import (
	"bytes"
	"errors"
	"io"
	"slices"
	"strings"
	"testing"

	"github.com/tollgate-rls/tollgate/backend"
)

// readTexts frames some content as a snapshot, and reads it back as texts.
func readTexts(t *testing.T, content []byte) (texts []string, _ error) {
	t.Helper()
	format := Snapshot{Magic: "test", Version: 1}
	var file bytes.Buffer
	err := format.Write(&file, func(w io.Writer) error {
		_, err := w.Write(content)
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	err = format.Read(io.NewSectionReader(bytes.NewReader(file.Bytes()), 0, int64(file.Len())), func(r *Reader) {
		texts = append(texts, r.Text())
	})
	return texts, err
}

func TestFieldsAreReadAcrossTheEndsOfTheBuffer(t *testing.T) {
	for _, want := range [][]string{
		nil,
		{""},
		{strings.Repeat("a", maxField-wordSize)},
		{strings.Repeat("a", maxField-wordSize), "b"},
		{strings.Repeat("a", maxField-wordSize-3), strings.Repeat("b", maxField), "", "c"},
		slices.Repeat([]string{"seven..", "eleven....."}, 10_000),
	} {
		if got, err := readTexts(t, AppendTexts(nil, want...)); err != nil || !slices.Equal(got, want) {
			t.Errorf("%d texts were read back as %d: %v", len(want), len(got), err)
		}
	}
}

func TestAFieldThatCannotBeReadIsDamage(t *testing.T) {
	for name, content := range map[string][]byte{
		"half a word":            {1, 0, 0, 0},
		"a length past the end":  AppendWords(nil, 1<<63),
		"longer than the buffer": AppendTexts(nil, strings.Repeat("a", maxField+1)),
	} {
		if _, err := readTexts(t, content); !errors.Is(err, backend.ErrDamaged) {
			t.Errorf("%s: %v", name, err)
		}
	}
}
