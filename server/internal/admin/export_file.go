package admin

import (
	"bytes"
	"encoding/json"
	"errors"
	"strings"

	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/internal/usertext"
)

// An exportFile decodes its records one at a time, since together they take ten times
// the memory of their text.
type exportFile map[policy.Kind]rawJSON

// A rawJSON is a json.RawMessage that shares the memory of the text that it is in.
type rawJSON []byte

func (e *rawJSON) UnmarshalJSON(text []byte) error {
	*e = text
	return nil
}

func parseExport(text []byte) (exportFile, error) {
	var parts map[string]rawJSON
	err := json.Unmarshal(text, &parts)
	if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
		return nil, invalid("the file is not valid JSON: line %d: %v", usertext.LineAt(text, int(syntax.Offset)), err)
	}
	if err != nil || parts == nil {
		return nil, invalid("the file must be one JSON object")
	}
	file := exportFile{}
	version := 0
	var unknownField error
	for name, part := range parts {
		switch strings.ToLower(name) {
		case "version":
			if err := json.Unmarshal(part, &version); err != nil {
				return nil, invalid("the file's version must be a whole number")
			}
		case "groups":
			file[policy.Group] = part
		case "consumers":
			file[policy.Consumer] = part
		default:
			unknownField = invalid("the file has the unknown field %.40q", name)
		}
	}
	// The version is reported first, since it would explain an unknown field.
	if version != exportVersion {
		return nil, invalid("the file has version %d, and this release reads version %d", version, exportVersion)
	}
	return file, unknownField
}

// each visits the groups and then the consumers, until a visit fails. An entry is warned
// if the export gave it a warning.
func (f exportFile) each(visit func(entry policy.Entry, warned bool) error) error {
	for _, kind := range []policy.Kind{policy.Group, policy.Consumer} {
		list := json.NewDecoder(bytes.NewReader(f[kind]))
		list.DisallowUnknownFields()
		start, _ := list.Token()
		if start == nil {
			continue // the list is null, or the file has none
		}
		if start != json.Delim('[') {
			return invalid("%vs must be a list", kind)
		}
		for number := 1; list.More(); number++ {
			var line exported
			if err := list.Decode(&line); err != nil {
				return invalid("%v number %d is not valid: %v", kind, number, describeJSONError(err))
			}
			entry := policy.Entry{Key: policy.Key{Kind: kind, Domain: line.Domain, ID: line.ID}, Record: &line.Record}
			if err := visit(entry, line.Warning != ""); err != nil {
				return err
			}
		}
	}
	return nil
}

// entries returns all the records at once.
func (f exportFile) entries() (entries []policy.Entry, _ error) {
	err := f.each(func(entry policy.Entry, _ bool) error {
		entries = append(entries, entry)
		return nil
	})
	return entries, err
}

func describeJSONError(err error) error {
	if wrong, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		return invalid("%q cannot be a JSON %s", wrong.Field, wrong.Value)
	}
	return err
}
