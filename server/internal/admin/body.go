package admin

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"net/http"

	"github.com/tollgate-rls/tollgate/internal/usertext"
)

const kibibyte = 1 << 10

// decode reads a body that is one JSON object with no unknown field.
func decode[T any](w http.ResponseWriter, r *http.Request, limit int64) (*T, error) {
	text, err := readJSONText(w, r, limit)
	if err != nil {
		return nil, err
	}
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.DisallowUnknownFields()
	var body *T // it stays nil for a body of null, which would otherwise pass for an empty object
	err = decoder.Decode(&body)
	if wrong, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		return nil, invalid("the body is not valid: %q cannot be a JSON %s", wrong.Field, wrong.Value)
	}
	if err != nil {
		return nil, invalid("the body is not valid JSON for this route: %v", err)
	}
	_, err = decoder.Token()
	nothingFollows := errors.Is(err, io.EOF)
	if body == nil || !nothingFollows {
		return nil, invalid("the body must be one JSON object")
	}
	return body, nil
}

// readJSONText returns a body as UTF-8, and refuses one that decoding would garble.
func readJSONText(w http.ResponseWriter, r *http.Request, limit int64) ([]byte, error) {
	// With MinRead to spare, a body of the announced length is never copied to a larger buffer.
	expected := min(max(r.ContentLength, 0), limit)
	body := bytes.NewBuffer(make([]byte, 0, expected+bytes.MinRead))
	_, err := io.Copy(body, http.MaxBytesReader(w, r.Body, limit))
	if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge {
		return nil, refuse(http.StatusRequestEntityTooLarge, "the body is past the limit of %d KiB", limit/kibibyte)
	}
	if err != nil {
		return nil, unreadable(err)
	}
	text, err := usertext.DecodeStrictly(body.Bytes(), nil)
	if err != nil {
		return nil, unreadable(err)
	}
	if err := usertext.CheckEscapes(text); err != nil {
		return nil, unreadable(err)
	}
	return text, nil
}

func unreadable(err error) error { return invalid("the body cannot be read: %v", err) }
