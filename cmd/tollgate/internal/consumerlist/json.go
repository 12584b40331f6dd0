package consumerlist

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/tollgate-rls/tollgate/cmd/tollgate/internal/sheet"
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
	return l.readSequence(text)
}

// readSequence reads records that follow one another. One that is not valid JSON is only a
// problem of its line, since the records after it can still be found.
func (l *List) readSequence(text string) error {
	line := 1
	for {
		rest := strings.TrimLeft(text, " \t\r\n")
		if rest == "" {
			return nil
		}
		blanks := text[:len(text)-len(rest)]
		line += sheet.LineBreaks(blanks)

		// A decoder cannot go on after an error, so each record gets its own.
		var record json.RawMessage
		err := json.NewDecoder(strings.NewReader(rest)).Decode(&record)
		length := len(record)
		if err != nil {
			l.addProblem(line, fmt.Errorf("it is not valid JSON: %w", err))
			// The bad record is taken to reach up to the next line that starts one.
			length = strings.Index(rest, "\n{")
			if length < 0 {
				return nil
			}
		} else if err := l.addRecord(line, record); err != nil {
			return err
		}
		line += sheet.LineBreaks(rest[:length])
		text = rest[length:]
	}
}

// readArray reads an array of records. Invalid JSON anywhere in it fails the whole file.
func (l *List) readArray(text string) error {
	line := 1    // on which the latest record starts
	counted := 0 // the offset up to which lines have been counted
	invalid := func(err error) error {
		return fmt.Errorf("the file is not valid JSON after line %d: %w", line, err)
	}

	decoder := json.NewDecoder(strings.NewReader(text))
	if _, err := decoder.Token(); err != nil { // the opening bracket
		return invalid(err)
	}
	for decoder.More() {
		var record json.RawMessage
		if err := decoder.Decode(&record); err != nil {
			return invalid(err)
		}
		start := int(decoder.InputOffset()) - len(record)
		line += sheet.LineBreaks(text[counted:start])
		counted = start
		if err := l.addRecord(line, record); err != nil {
			return err
		}
	}
	if _, err := decoder.Token(); err != nil { // the closing bracket
		return invalid(err)
	}
	if _, err := decoder.Token(); !errors.Is(err, io.EOF) {
		return errors.New("the file goes on after its array")
	}
	return nil
}

// addRecord adds a row or a problem. It fails only if the whole file is of the wrong kind.
func (l *List) addRecord(line int, text []byte) error {
	record, err := decodeRecord(text)
	if err != nil {
		if isPolicyExport(text) {
			return errors.New("the file is an export of all policy; use tollgate policy import")
		}
		l.addProblem(line, err)
		return nil
	}

	if plan, isMapped := l.plans.find(record.Plan); isMapped {
		record.Plan = plan
	}
	// A listing leaves out the parts that are empty, so a record stands for the whole consumer.
	change := adminapi.ConsumerChange{
		ID:      record.ID,
		Plan:    &record.Plan,
		Group:   &record.Group,
		Replace: true,
	}
	// Replace clears the day, and an earlier release refuses a change that speaks of one.
	if record.CycleDay != 0 {
		change.CycleDay = &record.CycleDay
	}
	overrides := override.Join(record.Overrides, record.Special)
	if len(overrides) > 0 {
		if err := overrides.Validate(); err != nil {
			l.addProblem(line, err)
			return nil
		}
		change.Overrides = map[string]string{}
		for _, o := range overrides {
			change.Overrides[o.Limit] = overrides.Text(o.Limit)
		}
	}
	l.add(line, change)
	return nil
}

func decodeRecord(text []byte) (adminapi.Record, error) {
	var record adminapi.Record
	decoder := json.NewDecoder(bytes.NewReader(text))
	// A misspelt key would otherwise clear the part that it was meant to set.
	decoder.DisallowUnknownFields()
	err := decoder.Decode(&record)

	// The library's own message speaks of Go's types.
	if wrong, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		return record, fmt.Errorf("%s cannot be a JSON %s", cmp.Or(wrong.Field, "a consumer"), wrong.Value)
	}
	return record, err
}

// isPolicyExport knows the output of tollgate policy export by its version.
func isPolicyExport(text []byte) bool {
	var export struct{ Version *int }
	err := json.Unmarshal(text, &export)
	return err == nil && export.Version != nil
}
