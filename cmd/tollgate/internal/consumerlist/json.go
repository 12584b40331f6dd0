package consumerlist

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/tollgate-rls/tollgate/internal/adminapi"
	"github.com/tollgate-rls/tollgate/internal/override"
	"github.com/tollgate-rls/tollgate/internal/usertext"
)

// readJSON reads records that follow one another, or an array of them.
func (l *List) readJSON(text string) error {
	if err := usertext.CheckEscapes([]byte(text)); err != nil {
		return err
	}
	if strings.HasPrefix(strings.TrimSpace(text), "[") {
		return l.readArray(text)
	}
	for line := 1; ; {
		rest := strings.TrimLeft(text, " \t\r\n")
		if line += lineBreaks(text[:len(text)-len(rest)]); rest == "" {
			return nil
		}
		var record json.RawMessage
		if err := json.NewDecoder(strings.NewReader(rest)).Decode(&record); err != nil {
			l.add(line, adminapi.ConsumerChange{}, fmt.Errorf("it is not valid JSON: %w", err))
			// The next record is the next line that starts one.
			next := strings.Index(rest, "\n{")
			if next < 0 {
				return nil
			}
			record = json.RawMessage(rest[:next])
		} else if err := l.addRecord(line, record); err != nil {
			return err
		}
		line, text = line+lineBreaks(rest[:len(record)]), rest[len(record):]
	}
}

func (l *List) readArray(text string) error {
	records, line, counted := json.NewDecoder(strings.NewReader(text)), 1, 0
	_, err := records.Token()
	for err == nil && records.More() {
		var record json.RawMessage
		if err = records.Decode(&record); err == nil {
			start := int(records.InputOffset()) - len(record)
			line, counted = line+lineBreaks(text[counted:start]), start
			if err := l.addRecord(line, record); err != nil {
				return err
			}
		}
	}
	if err == nil {
		_, err = records.Token()
	}
	if err != nil {
		return fmt.Errorf("the file is not valid JSON after line %d: %w", line, err)
	}
	if _, err := records.Token(); !errors.Is(err, io.EOF) {
		return errors.New("the file goes on after its array")
	}
	return nil
}

func lineBreaks(text string) int { return max(strings.Count(text, "\n"), strings.Count(text, "\r")) }

// addRecord takes a record whole, since a listing leaves out the parts that are empty.
func (l *List) addRecord(line int, text []byte) error {
	var record adminapi.Record
	decoder := json.NewDecoder(strings.NewReader(string(text)))
	decoder.DisallowUnknownFields()
	err := decoder.Decode(&record)
	if err != nil {
		var export struct{ Version *int }
		if json.Unmarshal(text, &export) == nil && export.Version != nil {
			return errors.New("the file is an export of all policy; use tollgate policy import")
		}
	}
	if wrong, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		err = fmt.Errorf("%s cannot be a JSON %s", cmp.Or(wrong.Field, "a consumer"), wrong.Value)
	}
	change := adminapi.ConsumerChange{ID: record.ID, Plan: &record.Plan, Group: &record.Group, Replace: true}
	all := override.Join(record.Overrides, record.Special)
	if len(all) > 0 {
		change.Overrides, err = map[string]string{}, cmp.Or(err, all.Validate())
	}
	for _, o := range all {
		change.Overrides[o.Limit] = all.Text(o.Limit)
	}
	l.add(line, change, err)
	return nil
}
