package caddytest

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net/http"
	"testing"
	"time"
)

// clientAuth makes a site on $PORT2 verify the certificates of issueCertificates.
// A client may also come without one.
const clientAuth = `tls "$DIR/site.pem" "$DIR/site.key" {
	client_auth {
		mode verify_if_given
		trust_pool file "$DIR/users.pem"
	}
}
`

// certificates are a server's, and those of its users by name.
type certificates struct {
	roots *x509.CertPool
	users map[string]tls.Certificate
}

// issueCertificates writes the files that clientAuth names, for the hosts
// *.site.test and the users ann and bob. Call it before the server starts.
func (c *caddy) issueCertificates() certificates {
	c.t.Helper()
	site := selfSigned(c.t, "*.site.test")
	key, err := x509.MarshalPKCS8PrivateKey(site.PrivateKey)
	must(c.t, err)
	writeFile(c.t, c.path("site.pem"), pemBlock("CERTIFICATE", site.Leaf.Raw))
	writeFile(c.t, c.path("site.key"), pemBlock("PRIVATE KEY", key))

	ann, bob := selfSigned(c.t, "ann"), selfSigned(c.t, "bob")
	writeFile(c.t, c.path("users.pem"), pemBlock("CERTIFICATE", ann.Leaf.Raw)+pemBlock("CERTIFICATE", bob.Leaf.Raw))
	certs := certificates{x509.NewCertPool(), map[string]tls.Certificate{"ann": ann, "bob": bob}}
	certs.roots.AddCert(site.Leaf)
	return certs
}

// client returns a client of the host on $PORT2 that shows the user's
// certificate, if the user has one. Its requests still need a Host header.
func (certs certificates) client(c *caddy, host, user string) client {
	cfg := &tls.Config{RootCAs: certs.roots, ServerName: host}
	if cert, ok := certs.users[user]; ok {
		cfg.Certificates = []tls.Certificate{cert}
	}
	rt := &http.Transport{TLSClientConfig: cfg, DisableCompression: true, ForceAttemptHTTP2: true}
	c.t.Cleanup(rt.CloseIdleConnections)
	return client{t: c.t, base: "https://127.0.0.1:" + c.port2, transport: rt}
}

func selfSigned(t *testing.T, name string) tls.Certificate {
	t.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	must(t, err)
	template := &x509.Certificate{
		Subject:   pkix.Name{CommonName: name},
		DNSNames:  []string{name},
		NotBefore: time.Now().Add(-time.Hour),
		NotAfter:  time.Now().Add(24 * time.Hour),
	}
	der, err := x509.CreateCertificate(rand.Reader, template, template, &key.PublicKey, key)
	must(t, err)
	leaf, err := x509.ParseCertificate(der)
	must(t, err)
	return tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key, Leaf: leaf}
}

func pemBlock(kind string, der []byte) string {
	return string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}))
}
