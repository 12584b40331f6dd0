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

// ReadJSON returns the encoded form of a RateLimitRequest posted as proto JSON. The
// caller ends the Turn once it has answered, with or without an error.
func (g *Gate) ReadJSON(w http.ResponseWriter, r *http.Request) ([]byte, *Turn, error) {
	turn := g.NewTurn()
	body, err := readBody(w, r, turn)
	if errors.Is(err, ErrBusy) {
		return nil, turn, err
	}
	if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge {
		return nil, turn, ErrTooLarge
	}
	// A body that could not be read is worded as one that could not be parsed.
	var request rlsv3.RateLimitRequest
	if err == nil {
		text := cutPastBounds(usertext.Decode(body))
		err = protojson.Unmarshal(text, &request)
	}
	if err != nil {
		return nil, turn, fmt.Errorf("%w: it is not a RateLimitRequest in JSON: %w", descriptors.ErrInvalid, err)
	}
	// Encoding it again lets every transport share Decode, and so the same checks.
	message, err := proto.Marshal(&request)
	return message, turn, err
}

// readBody passes the gate once the body proves to be large.
func readBody(w http.ResponseWriter, r *http.Request, turn *Turn) ([]byte, error) {
	rest := http.MaxBytesReader(w, r.Body, MaxCallSize)
	start, err := io.ReadAll(io.LimitReader(rest, SmallCallSize+1))
	if err != nil || len(start) <= SmallCallSize {
		return start, err
	}
	// A body of unknown length is taken to be as large as it may be.
	size := MaxCallSize
	if r.ContentLength > 0 {
		size = int(min(r.ContentLength, MaxCallSize))
	}
	if err := turn.Start(size); err != nil {
		return nil, err
	}
	if err := turn.AwaitRest(r.Context(), size); err != nil {
		return nil, err
	}
	// ReadFrom wants MinRead spare bytes even to find the end, and would double the buffer for them.
	body := bytes.NewBuffer(slices.Grow(start, size+bytes.MinRead-len(start)))
	if _, err := body.ReadFrom(rest); err != nil {
		return nil, err
	}
	return body.Bytes(), turn.AwaitWork(r.Context(), MostCost(body.Len()), nil)
}

// cutPastBounds ends a call at its first descriptor or entry too many, so that
// protojson builds no more of them. Decode then refuses it, as it does over gRPC.
// All else, bad syntax included, is left for protojson to judge.
func cutPastBounds(body []byte) []byte {
	// Objects are known by how many brackets are open around them, and not by their field's name,
	// as in {"descriptors": [{"entries": [{...}]}]}.
	const inDescriptors, inEntries = 2, 4
	var depth, descriptorCount, entryCount, allEntries int
	for i := 0; i < len(body); i++ {
		switch body[i] {
		case '"':
			i = endOfString(body, i)
		case '}', ']':
			depth--
		case '[':
			depth++
		case '{':
			// The one too many is left empty, and all that is open around it is closed.
			switch depth {
			case inDescriptors:
				descriptorCount++
				entryCount = 0
				if descriptorCount > descriptors.MaxDescriptors {
					return append(body[:i], "{}]}"...)
				}
			case inEntries:
				entryCount++
				allEntries++
				if entryCount > descriptors.MaxDepth || allEntries > descriptors.MaxCallEntries {
					return append(body[:i], "{}]}]}"...)
				}
			}
			depth++
		}
	}
	return body
}

// endOfString returns the index of the quote that closes the one at start, or else the body's length.
func endOfString(body []byte, start int) int {
	for i := start + 1; i < len(body); i++ {
		switch body[i] {
		case '"':
			return i
		case '\\':
			i++ // what is escaped may be a quote
		}
	}
	return len(body)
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
