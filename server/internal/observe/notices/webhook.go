package notices

import (
	"bytes"
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/tollgate-rls/tollgate/internal/usertext"
)

const (
	postTimeout = 5 * time.Second
	// maxReplyRead bounds what is read of an answer, so that its connection can be used again.
	maxReplyRead = 64 << 10

	// Standard Webhooks writes a secret as this prefix and then base64, of at least this many bytes.
	secretPrefix   = "whsec_"
	minSecretBytes = 24
)

// A Webhook is where posts go. It signs them as Standard Webhooks 1.0 does, if it has a secret.
type Webhook struct {
	url        string
	secret     string
	secretFile string
	client     http.Client
}

// NewWebhook takes the secrets as a text, as the path of a file, or not at all. The file is read
// for each post, so that it can be rotated. No error holds the URL or a secret.
func NewWebhook(address, secret, secretFile string) (*Webhook, error) {
	if secret != "" && secretFile != "" {
		return nil, errors.New("give --notify-secret or --notify-secret-file, not both")
	}
	w := &Webhook{url: address, secret: secret, secretFile: secretFile}
	w.client.Timeout = postTimeout
	w.client.CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	if usual, ok := http.DefaultTransport.(*http.Transport); ok {
		transport := usual.Clone()
		transport.MaxIdleConnsPerHost = maxSenders
		w.client.Transport = transport
	}
	_, err := w.keys()
	return w, err
}

// keys returns those to sign with, which is none if there is no secret.
func (w *Webhook) keys() ([][]byte, error) {
	switch {
	case w.secretFile != "":
		text, err := usertext.ReadFile(w.secretFile)
		if err != nil {
			return nil, fmt.Errorf("--notify-secret-file: %w", err)
		}
		return parseSecrets("--notify-secret-file", string(text))
	case w.secret != "":
		return parseSecrets("--notify-secret", w.secret)
	}
	return nil, nil
}

// parseSecrets reads secrets that have white space between them.
func parseSecrets(flag, text string) (keys [][]byte, err error) {
	for secret := range strings.FieldsSeq(text) {
		key, err := base64.StdEncoding.DecodeString(strings.TrimPrefix(secret, secretPrefix))
		if err != nil || len(key) < minSecretBytes {
			return nil, fmt.Errorf("%s: a secret must be %s and then the base64 of at least %d bytes, "+
				"such as `openssl rand -base64 32` prints", flag, secretPrefix, minSecretBytes)
		}
		keys = append(keys, key)
	}
	if len(keys) == 0 {
		return nil, fmt.Errorf("%s holds no secret", flag)
	}
	return keys, nil
}

// sign returns the value of webhook-signature, which has one signature for each key.
func sign(keys [][]byte, id, timestamp string, body []byte) string {
	var signatures []string
	for _, key := range keys {
		mac := hmac.New(sha256.New, key)
		mac.Write([]byte(id + "." + timestamp + "."))
		mac.Write(body)
		signatures = append(signatures, "v1,"+base64.StdEncoding.EncodeToString(mac.Sum(nil)))
	}
	return strings.Join(signatures, " ")
}

// A refusalError is an answer that is no success.
type refusalError struct {
	status int
	// retryAfter is 0 unless the answer asked for a wait in seconds.
	retryAfter time.Duration
}

func (e *refusalError) Error() string { return fmt.Sprintf("it answered %d", e.status) }

// post makes one attempt.
func (w *Webhook) post(ctx context.Context, id string, body []byte) error {
	keys, err := w.keys()
	if err != nil {
		return err
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, w.url, bytes.NewReader(body))
	if err != nil {
		return withoutURL(err)
	}
	// This is the time of the attempt, since receivers refuse one that is some minutes old.
	timestamp := strconv.FormatInt(time.Now().Unix(), 10)
	request.Header.Set("Content-Type", "application/json")
	request.Header.Set("Webhook-Id", id)
	request.Header.Set("Webhook-Timestamp", timestamp)
	if len(keys) > 0 {
		request.Header.Set("Webhook-Signature", sign(keys, id, timestamp, body))
	}

	response, err := w.client.Do(request)
	if err != nil {
		return withoutURL(err)
	}
	defer response.Body.Close()
	_, _ = io.CopyN(io.Discard, response.Body, maxReplyRead)
	if response.StatusCode < http.StatusMultipleChoices {
		return nil
	}
	seconds, _ := strconv.ParseUint(response.Header.Get("Retry-After"), 10, 16)
	return &refusalError{status: response.StatusCode, retryAfter: time.Duration(seconds) * time.Second}
}

// withoutURL leaves the URL out of an error, since it is often a secret itself.
func withoutURL(err error) error {
	if cause, ok := errors.AsType[*url.Error](err); ok {
		return cause.Err
	}
	return err
}
