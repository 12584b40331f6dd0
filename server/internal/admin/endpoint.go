package admin

import (
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"

	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/descriptors"
)

// An endpoint writes its answer, or else returns an error and writes nothing.
type endpoint func(http.ResponseWriter, *http.Request) error

func (serve endpoint) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if err := serve(w, r); err != nil {
		fail(w, err)
	}
}

func respond[T any](w http.ResponseWriter, body T) error {
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(body) // it fails only if the caller has gone
	return nil
}

// A refusal is an error with its own status.
type refusal struct {
	status  int
	message string
}

func (r refusal) Error() string { return r.message }

func refuse(status int, format string, args ...any) error {
	return refusal{status: status, message: fmt.Sprintf(format, args...)}
}

func invalid(format string, args ...any) error { return refuse(http.StatusBadRequest, format, args...) }

func isRefusal(err error) bool {
	_, ok := errors.AsType[refusal](err)
	return ok
}

func fail(w http.ResponseWriter, err error) {
	status, message := explainError(err)
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(map[string]string{"error": message})
}

// explainError takes an error that it does not know to be the store's, and so worth a retry.
func explainError(err error) (status int, message string) {
	if refused, ok := errors.AsType[refusal](err); ok {
		return refused.status, err.Error()
	}
	if errors.Is(err, descriptors.ErrInvalid) {
		return http.StatusBadRequest, err.Error()
	}
	if errors.Is(err, policy.ErrDamaged) {
		return http.StatusUnprocessableEntity, err.Error() // since asking again would not help
	}
	if _, ok := errors.AsType[*net.OpError](err); ok {
		// By itself it would read as a fault between the caller and this server.
		return http.StatusServiceUnavailable, "the server got no answer from Redis: " + err.Error()
	}
	return http.StatusServiceUnavailable, err.Error()
}
