package wire

import (
	"errors"
	"fmt"
	"io"
	"net/http"

	rlsv3 "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"

	"github.com/tollgate-rls/tollgate/descriptors"
)

// ReadJSON returns the encoded form of a RateLimitRequest posted as proto JSON.
func ReadJSON(w http.ResponseWriter, r *http.Request) ([]byte, error) {
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, MaxCallSize))
	if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge {
		return nil, fmt.Errorf("%w: it is past the limit of 4 MiB", descriptors.ErrInvalid)
	}
	var request rlsv3.RateLimitRequest
	if err == nil {
		err = protojson.Unmarshal(body, &request)
	}
	if err != nil {
		return nil, fmt.Errorf("%w: it is not a RateLimitRequest in JSON: %w", descriptors.ErrInvalid, err)
	}
	return proto.Marshal(&request)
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
