package config

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"sync"

	"github.com/tollgate-rls/tollgate/internal/usertext"
)

// TLS names the files of one end of a connection.
//
// ForServer and ForClient follow the files as they rotate. They read them for each new
// connection, and build the configuration again if the content has changed. A rotation that
// is half done, such as a new certificate beside the old key, leaves the last good
// configuration in use.
type TLS struct {
	On         bool   // a client uses TLS even if nothing else is set
	Unverified bool   // a client trusts any server
	Cert, Key  string // the files of this end's certificate
	CA         string // the file of the authorities that vouch for the other end
	Name       string // the name that the other end's certificate must hold
}

// ForServer returns the configuration of a listener. It requires a client certificate if
// there is a CA, and needs neither SNI nor ALPN.
func (t TLS) ForServer() (*tls.Config, error) {
	current, err := t.follow(t.serverConfig)
	forClient := func(*tls.ClientHelloInfo) (*tls.Config, error) { return current(), nil }
	return &tls.Config{GetConfigForClient: forClient}, err
}

// ForClient returns a function that gives the configuration for a new connection,
// or nil if TLS is off. It trusts the CA as well as the system's authorities.
func (t TLS) ForClient() (func() *tls.Config, error) {
	if t == (TLS{}) {
		return nil, nil
	}
	return t.follow(t.clientConfig)
}

func (t TLS) serverConfig() (*tls.Config, error) {
	pair, err := t.loadPair()
	if err != nil {
		return nil, err
	}
	c := &tls.Config{
		MinVersion:   tls.VersionTLS12,
		Certificates: []tls.Certificate{pair},
		NextProtos:   []string{"h2"},
	}
	if t.Name != "" {
		// Settings.Validate allows a name only with a CA, so the client has a certificate.
		c.VerifyConnection = func(state tls.ConnectionState) error {
			return state.PeerCertificates[0].VerifyHostname(t.Name)
		}
	}
	if t.CA == "" {
		return c, nil
	}
	// The system's authorities are left out, or any public certificate would admit a client.
	c.ClientAuth = tls.RequireAndVerifyClientCert
	c.ClientCAs = x509.NewCertPool()
	return c, addAuthorities(c.ClientCAs, t.CA)
}

func (t TLS) clientConfig() (*tls.Config, error) {
	c := &tls.Config{
		MinVersion:         tls.VersionTLS12,
		ServerName:         t.Name,
		InsecureSkipVerify: t.Unverified,
	}
	if t.Cert != "" {
		pair, err := t.loadPair()
		if err != nil {
			return nil, err
		}
		c.Certificates = []tls.Certificate{pair}
	}
	if t.CA == "" {
		return c, nil
	}
	c.RootCAs, _ = x509.SystemCertPool()
	if c.RootCAs == nil {
		// The system's authorities cannot be read, which leaves only the CA.
		c.RootCAs = x509.NewCertPool()
	}
	return c, addAuthorities(c.RootCAs, t.CA)
}

// follow builds a configuration, and returns a function that gives the latest good one.
func (t TLS) follow(build func() (*tls.Config, error)) (func() *tls.Config, error) {
	var mu sync.Mutex
	// The files are read before the build, so a change during it is noticed the next time.
	seen := t.contents()
	good, err := build()

	current := func() *tls.Config {
		mu.Lock()
		defer mu.Unlock()
		contents := t.contents()
		if contents == seen {
			return good
		}
		// Bad files count as seen too, so they are logged once and not for each connection.
		seen = contents
		next, err := build()
		if err != nil {
			slog.Error("cannot reload TLS files; the earlier ones stay in use", "error", err)
			return good
		}
		good = next
		return good
	}
	return current, err
}

// contents returns what the three files hold, in a form that can be compared.
func (t TLS) contents() (all [3]string) {
	for i, path := range []string{t.Cert, t.Key, t.CA} {
		// A file that cannot be read counts as empty here, and fails the build.
		data, _ := os.ReadFile(path)
		all[i] = string(data)
	}
	return all
}

// hasCompletePair is false if there is a certificate without a key, or a key without one.
func (t TLS) hasCompletePair() bool { return (t.Cert == "") == (t.Key == "") }

func (t TLS) loadPair() (tls.Certificate, error) {
	cert, certErr := readPEM(t.Cert)
	key, keyErr := readPEM(t.Key)
	var pair tls.Certificate
	err := errors.Join(certErr, keyErr)
	if err == nil {
		pair, err = tls.X509KeyPair(cert, key)
	}
	if err != nil {
		return tls.Certificate{}, fmt.Errorf("certificate %s with key %s: %w", t.Cert, t.Key, err)
	}
	return pair, nil
}

// readPEM clears what would make the parser skip a block without a word: indentation, and
// the byte-order marks of files that were joined into a bundle.
func readPEM(path string) ([]byte, error) {
	text, err := usertext.ReadFile(path)
	endsLine := func(r rune) bool { return r == '\n' || r == '\r' || r == '\uFEFF' }
	var clean []byte
	for line := range bytes.FieldsFuncSeq(text, endsLine) {
		clean = append(clean, bytes.TrimSpace(line)...)
		clean = append(clean, '\n')
	}
	return clean, err
}

func addAuthorities(pool *x509.CertPool, path string) error {
	pem, err := readPEM(path)
	if err != nil {
		return err
	}
	if !pool.AppendCertsFromPEM(pem) {
		return fmt.Errorf("%s holds no PEM certificate", path)
	}
	return nil
}
