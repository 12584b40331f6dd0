package test

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"path/filepath"
	"strings"
	"testing"
	"time"

	rlsv3 "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/tollgate-rls/tollgate/test/testenv"
)

// An identity is a directory laid out as a Kubernetes TLS Secret. Its certificate
// serves for both ends and is its own authority.
type identity struct{ cert, key, ca string }

func newIdentity(t testing.TB, dir, name string) identity {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	testenv.Must(t, err)
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: name}, DNSNames: []string{name}, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour), IsCA: true, BasicConstraintsValid: true,
		KeyUsage: x509.KeyUsageCertSign | x509.KeyUsageDigitalSignature,
	}
	cert, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	testenv.Must(t, err)
	private, err := x509.MarshalPKCS8PrivateKey(key)
	testenv.Must(t, err)
	write := func(file, kind string, der []byte) string {
		return testenv.WriteFile(t, filepath.Join(dir, file), string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der})))
	}
	return identity{write("tls.crt", "CERTIFICATE", cert), write("tls.key", "PRIVATE KEY", private), write("ca.crt", "CERTIFICATE", cert)}
}

func (id identity) config(t testing.TB) *tls.Config {
	pair, err := tls.LoadX509KeyPair(id.cert, id.key)
	testenv.Must(t, err)
	pool := x509.NewCertPool()
	pool.AddCert(pair.Leaf)
	return &tls.Config{Certificates: []tls.Certificate{pair}, RootCAs: pool, ClientCAs: pool, ClientAuth: tls.RequireAndVerifyClientCert}
}

// answersOver makes a call on a new connection that offers neither SNI nor ALPN.
func answersOver(t *testing.T, addr string, config *tls.Config) bool {
	conn, err := grpc.NewClient(addr, grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithContextDialer(func(ctx context.Context, addr string) (net.Conn, error) {
			return (&tls.Dialer{Config: config}).DialContext(ctx, "tcp", addr)
		}))
	testenv.Must(t, err)
	defer conn.Close()
	_, err = rlsv3.NewRateLimitServiceClient(conn).ShouldRateLimit(t.Context(), testenv.Call("d", "k=1"))
	return err == nil
}

func TestMutualTLSFollowsRotation(t *testing.T) {
	onBothTransports(t)
	t.Parallel()
	dir := t.TempDir()
	id := newIdentity(t, dir, "envoy")
	s := serve(t, ruleList(t), "--grpc-tls-cert", id.cert, "--grpc-tls-key", id.key, "--grpc-tls-ca", id.ca, "--grpc-tls-name", "envoy")
	first := id.config(t)
	equal(t, "a client with a certificate being served", answersOver(t, s.grpc, first), true)
	equal(t, "one without", answersOver(t, s.grpc, &tls.Config{RootCAs: first.RootCAs}), false)
	status, _ := run(t, "call", "--grpc-addr", s.grpc, "--tls-ca", id.ca, "--tls-cert", id.cert, "--tls-key", id.key, "d", "k=1")
	equal(t, "the status of tollgate call", status, 0)

	testenv.WriteFile(t, id.key, "half written")
	equal(t, "a client during a rotation", answersOver(t, s.grpc, first), true)
	equal(t, "the new certificate", answersOver(t, s.grpc, newIdentity(t, dir, "envoy").config(t)), true)
	equal(t, "the old one", answersOver(t, s.grpc, first), false)
	equal(t, "one for another name", answersOver(t, s.grpc, newIdentity(t, dir, "other").config(t)), false)
}

func TestRedisWithMutualTLSAnACLUserAndARotatingPassword(t *testing.T) {
	onBothTransports(t)
	t.Parallel()
	id, addr := newIdentity(t, t.TempDir(), "redis"), testenv.FreeAddr(t)
	redis := testenv.StartRedis(t, "--tls-port", testenv.Port(addr), "--tls-cert-file", id.cert, "--tls-key-file", id.key, "--tls-ca-cert-file", id.ca)
	addUser(redis, "hunter2", manualsACL(t))

	password := testenv.WriteFile(t, filepath.Join(t.TempDir(), "password"), "hunter2\n")
	s := serve(t, ruleList(t, yearly("k", 5, "on_store_error: error")), "--log-level", "debug", "--redis-url", "rediss://tollgate@"+addr,
		"--redis-password-file", password, "--redis-tls-ca", id.ca, "--redis-tls-cert", id.cert, "--redis-tls-key", id.key)
	equal(t, "the calls admitted", s.count(2, "k=1"), 2)

	redis.Do("acl", "setuser", "tollgate", "resetpass", ">hunter3")
	redis.Do("client", "kill", "user", "tollgate")
	testenv.Eventually(t, "the old password is refused", func() bool { return strings.Contains(s.Output(), "WRONGPASS") })
	testenv.WriteFile(t, password, "hunter3\n")
	s.await(1, "tollgate_store_up")
	equal(t, "the calls admitted after rotation", s.count(9, "k=1"), 3)
	equal(t, "a password being in the log", strings.Contains(s.Output(), "hunter"), false)
}

func TestPasswordInTheURLStaysOutOfLogsAndErrors(t *testing.T) {
	t.Parallel()
	redis := testenv.StartRedis(t, "--requirepass", "other")
	s := serve(t, ruleList(t, yearly("k", 5, "on_store_error: error")), "--log-level", "debug", "--redis-url", "redis://:hunter2@"+redis.Addr)
	_, err := s.try(testenv.Call("d", "k=1"))
	_, refusal := run(t, "serve", "--rules", ruleList(t), "--redis-url", "redis://:hunter2/@"+redis.Addr)
	contains(t, s.Output()+refusal, "cannot use Redis", "redis URL")
	equal(t, "the password being shown", err == nil || strings.Contains(s.Output()+refusal+err.Error(), "hunter2"), false)
}

func TestUnixSockets(t *testing.T) {
	onBothTransports(t)
	t.Parallel()
	dir := t.TempDir()
	redis := testenv.StartRedis(t, "--unixsocket", dir+"/redis")
	s := prepare(t, raceEnabled, ruleList(t, yearly("k", 5, "on_store_error: error")), "--redis-url", "unix://"+dir+"/redis", "--grpc-addr", "unix:"+dir+"/grpc")
	s.conn = connect(t, "unix:"+dir+"/grpc", grpc.WithTransportCredentials(insecure.NewCredentials()))
	equal(t, "the calls admitted", s.start().count(2, "k=1"), 2)
	s.Kill()
	equal(t, "those after a crash left the socket behind", s.start().count(9, "k=1"), 3)
	contains(t, redis.Do("keys", "*"), "{d|k=1}")
}
