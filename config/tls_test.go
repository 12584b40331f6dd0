package config

import (
	"crypto/x509"
	"encoding/pem"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

func TestAuthoritiesAsPeopleSaveThem(t *testing.T) {
	server := httptest.NewTLSServer(nil)
	server.Close()
	want := x509.NewCertPool()
	want.AddCert(server.Certificate())
	clean := string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw}))
	for name, text := range map[string]string{
		"marked": "\uFEFF" + clean, "joined": "# bundle\n\uFEFF" + clean,
		"indented": "  " + strings.ReplaceAll(clean, "\n", "\n  "), "CR": strings.ReplaceAll(clean, "\n", "\r"),
	} {
		pool := x509.NewCertPool()
		if err := addAuthorities(pool, testenv.WriteFile(t, filepath.Join(t.TempDir(), "ca"), text)); err != nil || !pool.Equal(want) {
			t.Errorf("%s: the authority was not read: %v", name, err)
		}
	}
}
