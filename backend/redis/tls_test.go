package redis

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"net"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"slices"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

// An authority makes certificates that sign themselves, and trusts those.
type authority struct {
	t       *testing.T
	trusted *x509.CertPool
}

func newAuthority(t *testing.T) authority { return authority{t, x509.NewCertPool()} }

func (a authority) config() *tls.Config { return &tls.Config{RootCAs: a.trusted} }

// serverArgs has a server take TLS at an address, with a certificate for one host name or IP address.
func (a authority) serverArgs(addr, name string) []string {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	testenv.Must(a.t, err)
	template := &x509.Certificate{NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour), DNSNames: []string{name}}
	if ip := net.ParseIP(name); ip != nil {
		template.DNSNames, template.IPAddresses = nil, []net.IP{ip}
	}
	signed, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	testenv.Must(a.t, err)
	private, err := x509.MarshalPKCS8PrivateKey(key)
	testenv.Must(a.t, err)

	certificate := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: signed})
	a.trusted.AppendCertsFromPEM(certificate)
	both := slices.Concat(certificate, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private}))
	file := testenv.WriteFile(a.t, filepath.Join(a.t.TempDir(), "tls.pem"), string(both))
	return []string{"--tls-port", testenv.Port(addr), "--tls-cert-file", file, "--tls-key-file", file, "--tls-ca-cert-file", file, "--tls-auth-clients", "no"}
}

func TestNoCallFailsOnConnectionsThatRedisClosedOverTLS(t *testing.T) {
	t.Parallel()
	a, addr := newAuthority(t), testenv.FreeAddr(t)
	server := testenv.StartRedis(t, a.serverArgs(addr, "127.0.0.1")...)
	store := open(t, Options{URL: "rediss://" + addr, TLS: a.config})

	// Commands that block together leave the pool with a connection for each.
	var blocked sync.WaitGroup
	for range 8 {
		blocked.Go(func() { store.Client().Do(t.Context(), "blpop", "nothing", 0.2) })
	}
	blocked.Wait()
	server.Do("client", "kill", "type", "normal")

	for range 10 {
		_, err := take(store, "{k}", 1)
		testenv.Must(t, err)
	}
	_, before := store.Connections()
	for range 50 {
		_, err := take(store, "{k}", 1)
		testenv.Must(t, err)
	}
	if _, after := store.Connections(); after > before+5 {
		t.Errorf("it took sound connections for closed, and opened %d more", after-before)
	}
}

func TestANodeMayHaveTheURLsNameOrItsOwnAddress(t *testing.T) {
	t.Parallel()
	for name, isTrusted := range map[string]bool{"localhost": true, "127.0.0.1": true, "other.test": false} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			a, addr := newAuthority(t), testenv.FreeAddr(t)
			testenv.StartRedis(t, a.serverArgs(addr, name)...)
			e, err := (&Options{URL: "rediss://localhost:" + testenv.Port(addr), TLS: a.config}).endpoint()
			testenv.Must(t, err)

			// A cluster or a Sentinel announces the node by its IP address.
			conn, err := e.Dialer(t.Context(), "tcp", addr)
			if (err == nil) != isTrusted {
				t.Fatalf("connecting gave %v", err)
			}
			if err == nil {
				testenv.Must(t, conn.Close())
			}
		})
	}
}
