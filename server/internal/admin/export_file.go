package admin

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"strings"

	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/internal/usertext"
)

// An exportFile decodes its records one at a time, since together they take ten times
// the memory of their text.
type exportFile map[policy.Kind]excerpt

// An excerpt is a json.RawMessage that shares the memory of the text that it is in.
type excerpt []byte

func (e *excerpt) UnmarshalJSON(text []byte) error {
	*e = text
	return nil
}

func parseExport(text []byte) (exportFile, error) {
	var parts map[string]excerpt
	err := json.Unmarshal(text, &parts)
	if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
		return nil, invalid("the file is not valid JSON: line %d: %v", usertext.LineAt(text, int(syntax.Offset)), err)
	} else if err != nil || parts == nil {
		return nil, invalid("the file must be one JSON object")
	}
	file, version := exportFile{}, 0
	for name, part := range parts {
		switch strings.ToLower(name) {
		case "version":
			if json.Unmarshal(part, &version) != nil {
				return nil, invalid("the file's version must be a whole number")
			}
		case "groups":
			file[policy.Group] = part
		case "consumers":
			file[policy.Consumer] = part
		default:
			err = invalid("the file has the unknown field %.40q", name)
		}
	}
	if version != exportVersion {
		return nil, invalid("the file has version %d, and this release reads version %d", version, exportVersion)
	}
	return file, err
}

// each visits the groups and then the consumers, until a visit fails.
func (f exportFile) each(visit func(entry policy.Entry, warned bool) error) error {
	for _, kind := range []policy.Kind{policy.Group, policy.Consumer} {
		list := json.NewDecoder(bytes.NewReader(f[kind]))
		list.DisallowUnknownFields()
		if start, _ := list.Token(); start == nil {
			continue
		} else if start != json.Delim('[') {
			return invalid("%vs must be a list", kind)
		}
		for place := 1; list.More(); place++ {
			var line exported
			if err := list.Decode(&line); err != nil {
				return invalid("%v number %d is not valid: %v", kind, place, describeJSONError(err))
			}
			entry := policy.Entry{Key: policy.Key{Kind: kind, Domain: line.Domain, ID: line.ID}, Record: &line.Record}
			if err := visit(entry, line.Warning != ""); err != nil {
				return err
			}
		}
	}
	return nil
}

func describeJSONError(err error) error {
	if wrong, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		return invalid("%q cannot be a JSON %s", wrong.Field, wrong.Value)
	}
	return err
}

// readJSONText returns a body as UTF-8, and refuses one that decoding would garble.
func readJSONText(w http.ResponseWriter, r *http.Request, limit int64) ([]byte, error) {
	body := bytes.NewBuffer(make([]byte, 0, min(max(r.ContentLength, 0), limit)+bytes.MinRead))
	_, err := io.Copy(body, http.MaxBytesReader(w, r.Body, limit))
	if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge {
		return nil, refuse(http.StatusRequestEntityTooLarge, "the body is past the limit of %d KiB", limit>>10)
	}
	var text []byte
	if err == nil {
		text, err = usertext.DecodeStrictly(body.Bytes(), nil)
	}
	if err == nil {
		err = usertext.CheckEscapes(text)
	}
	if err != nil {
		return nil, invalid("the body cannot be read: %v", err)
	}
	return text, nil
}
