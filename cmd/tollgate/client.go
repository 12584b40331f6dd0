package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/adminapi"
)

const (
	// requestTimeout bounds an ordinary request, with the reading of its answer.
	requestTimeout = 2 * time.Minute
	// pageSize is how many items each request for a list asks for.
	pageSize = "1000"
)

// A client calls the admin API of one replica.
//
// That replica may be of an earlier release, which ignores parameters that it does not know.
// The client cannot tell, so a command for which that would do harm checks for itself. Nor
// does the client repeat a request that has failed, since not all are safe to repeat.
type client struct {
	address   string
	tokenFile string
}

func (c *client) addFlags(f *pflag.FlagSet) {
	defaultAddress := config.DefaultSettings().AdminAddr
	f.StringVar(&c.address, "admin-addr", defaultAddress, "the server's admin `address`: host:port, a URL or unix:PATH")
	f.StringVar(&c.tokenFile, "admin-token-file", "", "`file` with the admin token, or the read token")
}

// segment escapes a part of a path. That includes dots, or else a server would resolve an
// id such as ".." as it does in a file's path.
func segment(text string) string { return strings.ReplaceAll(url.PathEscape(text), ".", "%2E") }

// domainPath returns the path under which the API has all that belongs to a domain.
func domainPath(domain string) string { return "/v1/domains/" + segment(domain) }

// ask sends a request, and decodes the JSON of its answer.
func ask[T any](c *client, method, path string, body []byte) (T, error) {
	var answer T
	text, err := c.do(method, path, body)
	if err != nil {
		return answer, err
	}
	err = json.Unmarshal(text, &answer)
	return answer, err
}

// do sends a request, and returns the whole body of its answer.
func (c *client) do(method, path string, body []byte) ([]byte, error) {
	answer, _, err := c.exchange(method, path, nil, body)
	return answer, err
}

// exchange is like do, but also sends headers and returns those of the answer.
func (c *client) exchange(method, path string, header http.Header, body []byte) ([]byte, http.Header, error) {
	ctx, cancel := context.WithTimeout(context.Background(), requestTimeout)
	defer cancel()
	response, err := c.send(ctx, method, path, header, body)
	if err != nil {
		return nil, nil, err
	}
	defer response.Body.Close()
	answer, err := io.ReadAll(response.Body)
	return answer, response.Header, err
}

// open sends a request with no timeout but the context's, and returns the body of its answer
// for the caller to read and close.
func (c *client) open(ctx context.Context, method, path string, body []byte) (io.ReadCloser, error) {
	response, err := c.send(ctx, method, path, nil, body)
	if err != nil {
		return nil, err
	}
	return response.Body, nil
}

// send returns an answer whose status is a success. Any other becomes an *apiError.
func (c *client) send(ctx context.Context, method, path string, header http.Header, body []byte) (*http.Response, error) {
	web, baseURL := c.endpoint()
	request, err := http.NewRequestWithContext(ctx, method, baseURL+path, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	maps.Copy(request.Header, header)
	if c.tokenFile != "" {
		token, err := adminapi.ReadToken(c.tokenFile)
		if err != nil {
			return nil, err
		}
		request.Header.Set("Authorization", "Bearer "+token)
	}

	response, err := web.Do(request)
	if err != nil {
		// The error quotes the URL, whose query can hold a descriptor's value, such as an API key.
		if failure, ok := errors.AsType[*url.Error](err); ok {
			failure.URL, _, _ = strings.Cut(failure.URL, "?")
		}
		return nil, fmt.Errorf("%w\nIs the server running, and is --admin-addr its admin address?", err)
	}
	if response.StatusCode >= http.StatusMultipleChoices {
		defer response.Body.Close()
		return nil, readRefusal(response)
	}
	return response, nil
}

// endpoint returns an HTTP client that reaches the address, and the start of its URLs.
func (c *client) endpoint() (web *http.Client, baseURL string) {
	address := strings.TrimSuffix(c.address, "/")
	if socket, ok := strings.CutPrefix(address, "unix:"); ok {
		transport := &http.Transport{
			// Each request has a transport of its own, so a connection that was kept would
			// never be used again.
			DisableKeepAlives: true,
			DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
				return new(net.Dialer).DialContext(ctx, "unix", socket)
			},
		}
		return &http.Client{Transport: transport}, "http://localhost"
	}
	if !strings.Contains(address, "://") {
		address = "http://" + address
	}
	return &http.Client{}, address
}

// An apiError is the server's refusal of a request, as opposed to a failure to reach it.
type apiError struct {
	status  int
	Message string `json:"error"`
}

func (e *apiError) Error() string { return e.Message }

// isRefusal reports whether an error is an answer with this HTTP status.
func isRefusal(err error, status int) bool {
	refusal, ok := errors.AsType[*apiError](err)
	return ok && refusal.status == status
}

// readRefusal turns an answer that is not a success into an error that says what to do.
func readRefusal(response *http.Response) error {
	body, err := io.ReadAll(response.Body)
	if err != nil {
		return err
	}
	// The API explains its refusals in JSON. Any other body leaves the message empty, and
	// comes from a route that does not exist, a proxy, or some other server.
	refusal := &apiError{status: response.StatusCode}
	_ = json.Unmarshal(body, refusal)

	if refusal.status == http.StatusUnauthorized {
		refusal.Message = "the server needs its admin token; give it with --admin-token-file"
	}
	if refusal.Message != "" {
		return refusal
	}
	if refusal.status == http.StatusNotFound || refusal.status == http.StatusMethodNotAllowed {
		refusal.Message = response.Status +
			": the server is of an earlier release that cannot do this, or --admin-addr is not its admin address"
	} else {
		refusal.Message = fmt.Sprintf("%s: %.200s", response.Status, bytes.TrimSpace(body))
	}
	return refusal
}
