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

// ForServer returns the configuration of a listener, which follows the files as they
// rotate. It requires a client certificate if there is a CA, and needs neither SNI nor ALPN.
func (files TLS) ForServer() (*tls.Config, error) {
	current, err := followFiles(files, func() (*tls.Config, error) {
		pair, err := loadPair(files)
		if err != nil {
			return nil, err
		}
		c := &tls.Config{MinVersion: tls.VersionTLS12, Certificates: []tls.Certificate{*pair}, NextProtos: []string{"h2"}}
		if files.Name != "" {
			c.VerifyConnection = func(state tls.ConnectionState) error {
				return state.PeerCertificates[0].VerifyHostname(files.Name)
			}
		}
		if files.CA != "" {
			c.ClientAuth, c.ClientCAs = tls.RequireAndVerifyClientCert, x509.NewCertPool()
			err = addAuthorities(c.ClientCAs, files.CA)
		}
		return c, err
	})
	return &tls.Config{GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) { return current(), nil }}, err
}

// ForClient returns a function that gives the configuration for a new connection,
// or nil if TLS is off. It trusts the CA as well as the system's authorities.
func (files TLS) ForClient() (func() *tls.Config, error) {
	if files == (TLS{}) {
		return nil, nil
	}
	return followFiles(files, func() (*tls.Config, error) {
		c := &tls.Config{MinVersion: tls.VersionTLS12, ServerName: files.Name, InsecureSkipVerify: files.Unverified}
		if files.Cert != "" {
			pair, err := loadPair(files)
			if err != nil {
				return nil, err
			}
			c.Certificates = []tls.Certificate{*pair}
		}
		if files.CA == "" {
			return c, nil
		}
		if c.RootCAs, _ = x509.SystemCertPool(); c.RootCAs == nil {
			c.RootCAs = x509.NewCertPool()
		}
		return c, addAuthorities(c.RootCAs, files.CA)
	})
}

// follow builds a configuration now, and again when it is asked for after the
// files have changed. A half-done rotation leaves the last good one in use.
func followFiles(files TLS, build func() (*tls.Config, error)) (func() *tls.Config, error) {
	var mu sync.Mutex
	seen := contentsOfFiles(files)
	good, err := build()
	return func() *tls.Config {
		mu.Lock()
		defer mu.Unlock()
		if now := contentsOfFiles(files); now != seen {
			seen = now
			if next, err := build(); err != nil {
				slog.Error("cannot reload TLS files; the earlier ones stay in use", "error", err)
			} else {
				good = next
			}
		}
		return good
	}, err
}

func contentsOfFiles(files TLS) (all [3]string) {
	for i, path := range []string{files.Cert, files.Key, files.CA} {
		data, _ := os.ReadFile(path) // a file that cannot be read fails in build
		all[i] = string(data)
	}
	return all
}

func loadPair(files TLS) (*tls.Certificate, error) {
	cert, certErr := readPEM(files.Cert)
	key, keyErr := readPEM(files.Key)
	var pair tls.Certificate
	err := errors.Join(certErr, keyErr)
	if err == nil {
		pair, err = tls.X509KeyPair(cert, key)
	}
	if err != nil {
		return nil, fmt.Errorf("certificate %s with key %s: %w", files.Cert, files.Key, err)
	}
	return &pair, nil
}

// readPEM clears what would make the parser skip a block without a word: indentation, and
// the byte-order marks of files that were joined into a bundle.
func readPEM(path string) ([]byte, error) {
	text, err := usertext.ReadFile(path)
	var clean []byte
	for line := range bytes.FieldsFuncSeq(text, func(r rune) bool { return r == '\n' || r == '\r' || r == '\uFEFF' }) {
		clean = append(append(clean, bytes.TrimSpace(line)...), '\n')
	}
	return clean, err
}

func addAuthorities(pool *x509.CertPool, path string) error {
	pem, err := readPEM(path)
	if err == nil && !pool.AppendCertsFromPEM(pem) {
		err = fmt.Errorf("%s holds no PEM certificate", path)
	}
	return err
}
