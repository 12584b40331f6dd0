package main

import (
	"bytes"
	"cmp"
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

// A client calls the admin API.
type client struct{ address, tokenFile string }

func (c *client) addFlags(f *pflag.FlagSet) {
	f.StringVar(&c.address, "admin-addr", config.DefaultSettings().AdminAddr, "the server's admin `address`: host:port, a URL or unix:PATH")
	f.StringVar(&c.tokenFile, "admin-token-file", "", "`file` with the admin token, or the read token")
}

// segment escapes a part of a path. That includes dots, which a server would take for a step.
func segment(text string) string { return strings.ReplaceAll(url.PathEscape(text), ".", "%2E") }

// An apiError is the server's refusal.
type apiError struct {
	status  int
	Message string `json:"error"`
}

func (e *apiError) Error() string { return e.Message }

func isRefusal(err error, status int) bool {
	refusal, ok := errors.AsType[*apiError](err)
	return ok && refusal.status == status
}

func (c *client) do(method, path string, body []byte) ([]byte, error) {
	answer, _, err := c.exchange(method, path, nil, body)
	return answer, err
}

// exchange is do with headers, both ways.
func (c *client) exchange(method, path string, header http.Header, body []byte) ([]byte, http.Header, error) {
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Minute)
	defer cancel()
	response, err := c.send(ctx, method, path, header, body)
	if err != nil {
		return nil, nil, err
	}
	defer response.Body.Close()
	answer, err := io.ReadAll(response.Body)
	return answer, response.Header, err
}

// open returns the body of an answer that is not a refusal.
func (c *client) open(ctx context.Context, method, path string, body []byte) (io.ReadCloser, error) {
	response, err := c.send(ctx, method, path, nil, body)
	if err != nil {
		return nil, err
	}
	return response.Body, nil
}

func (c *client) send(ctx context.Context, method, path string, header http.Header, body []byte) (*http.Response, error) {
	web, base := http.Client{}, strings.TrimSuffix(c.address, "/")
	if socket, ok := strings.CutPrefix(base, "unix:"); ok {
		base, web.Transport = "localhost", &http.Transport{DisableKeepAlives: true, DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, "unix", socket)
		}}
	}
	if !strings.Contains(base, "://") {
		base = "http://" + base
	}
	request, err := http.NewRequestWithContext(ctx, method, base+path, bytes.NewReader(body))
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
		if failure, ok := errors.AsType[*url.Error](err); ok {
			failure.URL, _, _ = strings.Cut(failure.URL, "?") // a query can hold a descriptor's value
		}
		return nil, fmt.Errorf("%w\nIs the server running, and is --admin-addr its admin address?", err)
	}
	if response.StatusCode < http.StatusMultipleChoices {
		return response, nil
	}
	defer response.Body.Close()
	answer, err := io.ReadAll(response.Body)
	if err != nil {
		return nil, err
	}
	refusal := &apiError{status: response.StatusCode}
	_ = json.Unmarshal(answer, refusal)
	if refusal.Message == "" && (refusal.status == http.StatusNotFound || refusal.status == http.StatusMethodNotAllowed) {
		refusal.Message = response.Status + ": the server is of an earlier release that cannot do this, or --admin-addr is not its admin address"
	}
	refusal.Message = cmp.Or(refusal.Message, fmt.Sprintf("%s: %.200s", response.Status, bytes.TrimSpace(answer)))
	if refusal.status == http.StatusUnauthorized {
		refusal.Message = "the server needs its admin token; give it with --admin-token-file"
	}
	return nil, refusal
}

// ask decodes the answer to a request.
func ask[T any](c *client, method, path string, body []byte) (answer T, err error) {
	text, err := c.do(method, path, body)
	if err == nil {
		err = json.Unmarshal(text, &answer)
	}
	return answer, err
}
