package wire

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"

	rlsv3 "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"

	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/internal/usertext"
)

var errTooLarge = fmt.Errorf("%w: it is past the limit of 4 MiB", descriptors.ErrInvalid)

// ReadJSON returns the encoded form of a RateLimitRequest posted as proto JSON. The
// caller ends the Turn once it has answered, with or without an error.
func (g *Gate) ReadJSON(w http.ResponseWriter, r *http.Request) ([]byte, Turn, error) {
	body, turn, err := g.readBody(w, r)
	if errors.Is(err, ErrBusy) {
		return nil, turn, err
	}
	if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge {
		return nil, turn, errTooLarge
	}
	var request rlsv3.RateLimitRequest
	if err == nil {
		err = protojson.Unmarshal(cutPastBounds(usertext.Decode(body)), &request)
	}
	if err != nil {
		return nil, turn, fmt.Errorf("%w: it is not a RateLimitRequest in JSON: %w", descriptors.ErrInvalid, err)
	}
	message, err := proto.Marshal(&request)
	return message, turn, err
}

// readBody waits for a turn once the body proves to be large.
func (g *Gate) readBody(w http.ResponseWriter, r *http.Request) ([]byte, Turn, error) {
	rest := http.MaxBytesReader(w, r.Body, MaxCallSize)
	start, err := io.ReadAll(io.LimitReader(rest, SmallCallSize+1))
	if err != nil || len(start) <= SmallCallSize {
		return start, Turn{}, err
	}
	size := MaxCallSize
	if r.ContentLength > 0 {
		size = int(min(r.ContentLength, MaxCallSize))
	}
	turn, err := g.Enter(r.Context(), size)
	if err != nil {
		return nil, turn, err
	}
	body := bytes.NewBuffer(slices.Grow(start, size+bytes.MinRead-len(start)))
	_, err = body.ReadFrom(rest)
	return body.Bytes(), turn, err
}

// cutPastBounds ends a call at its first descriptor or entry too many, so that
// protojson builds no more of them. Decode then refuses it, as it does over gRPC.
// All else, bad syntax included, is left for protojson to judge.
func cutPastBounds(body []byte) []byte {
	const inDescriptors, inEntries = 2, 4
	var depth, descriptorCount, entryCount int
	for i, quoted := 0, false; i < len(body); i++ {
		switch c := body[i]; {
		case c == '"':
			quoted = !quoted
		case quoted && c == '\\':
			i++
		case quoted:
		case c == '}' || c == ']':
			depth--
		case c == '{' && depth == inDescriptors:
			if descriptorCount++; descriptorCount > descriptors.MaxDescriptors {
				return append(body[:i], "{}]}"...)
			}
			depth, entryCount = depth+1, 0
		case c == '{' && depth == inEntries:
			if entryCount++; entryCount > descriptors.MaxEntries {
				return append(body[:i], "{}]}]}"...)
			}
			depth++
		case c == '{' || c == '[':
			depth++
		}
	}
	return body
}

// Proto returns the response as Envoy would decode it.
func (r *Response) Proto() (*rlsv3.RateLimitResponse, error) {
	encoded, err := r.Append(nil)
	if err != nil {
		return nil, err
	}
	response := new(rlsv3.RateLimitResponse)
	return response, proto.Unmarshal(encoded, response)
}
