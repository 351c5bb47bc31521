package cluster

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/respcache/respcache/internal/redistest"
)

// spreads checks that a purge on one node reaches the other, and nothing else goes.
func spreads(t *testing.T, from, to *member, name string) {
	t.Helper()
	eventually(t, "both nodes confirm", func() bool { return from.confirmed(tag("x")).Live == 2 })
	to.fill(name)
	to.fill(name + "-kept")
	from.confirmed(tag(name))
	to.awaitServing(name + "-kept")
	to.expect("!" + name)
}

func replicate(t *testing.T, replica *redistest.Server) {
	t.Helper()
	replica.Await(t, "master_link_status:up", "INFO", "replication")
}

func TestSentinelFailover(t *testing.T) {
	t.Parallel()
	primary := redistest.Start(t)
	replica := redistest.Start(t, "replicaof 127.0.0.1 "+primary.Port)
	replicate(t, replica)
	watcher := redistest.Start(t, "sentinel monitor main 127.0.0.1 "+primary.Port+" 1",
		"sentinel down-after-milliseconds main 2000", "sentinel failover-timeout main 3000", "requirepass watch")
	address := "redis+sentinel://" + watcher.Addr + "/main?sentinel_password=watch"
	a, b := start(t, address, bypass), start(t, address, bypass)
	spreads(t, a, b, "before")

	primary.Kill()
	a.awaitDown()
	a.try(tag("before-kept"), patience)
	replica.Await(t, "role:master", "INFO", "replication")
	spreads(t, a, b, "after")
	b.expect("!before", "!before-kept")
}

func TestRedisCluster(t *testing.T) {
	t.Parallel()
	var servers []*redistest.Server
	var addrs []string
	firstBus := redistest.FreePort()
	for i, bus := range []string{firstBus, redistest.FreePort(), redistest.FreePort()} {
		s := redistest.Start(t, "cluster-enabled yes", "cluster-port "+bus, "cluster-announce-ip 127.0.0.1",
			"user cache on >pw "+documentedACL(t)+" +command +cluster|slots +asking")
		s.Do(t, "CLUSTER", "SET-CONFIG-EPOCH", i+1)
		s.Do(t, "CLUSTER", "ADDSLOTSRANGE", i*16384/3, (i+1)*16384/3-1)
		for _, other := range servers[:min(1, i)] {
			s.Do(t, "CLUSTER", "MEET", "127.0.0.1", other.Port, firstBus)
		}
		servers, addrs = append(servers, s), append(addrs, s.Addr)
	}
	for _, s := range servers {
		s.Await(t, "cluster_state:ok", "CLUSTER", "INFO")
	}
	a, b := start(t, "redis+cluster://cache:pw@"+strings.Join(addrs, ","), bypass), start(t, "valkey+cluster://"+addrs[0], bypass)
	spreads(t, a, b, "before")

	// The fleet's slot moves to another primary, as in resharding.
	var from, to *redistest.Server
	for _, s := range servers {
		if s.Do(t, "DBSIZE") == "0" {
			to = s
		} else {
			from = s
		}
	}
	slot, target := from.Do(t, "CLUSTER", "KEYSLOT", "{respcache}"), to.Do(t, "CLUSTER", "MYID")
	to.Do(t, "CLUSTER", "SETSLOT", slot, "IMPORTING", from.Do(t, "CLUSTER", "MYID"))
	from.Do(t, "CLUSTER", "SETSLOT", slot, "MIGRATING", target)
	migrate := []any{"MIGRATE", "127.0.0.1", to.Port, "", 0, 10_000, "KEYS"}
	for _, key := range a.log.keys {
		migrate = append(migrate, key)
	}
	from.Do(t, migrate...)
	to.Do(t, "CLUSTER", "SETSLOT", slot, "NODE", target)
	from.Do(t, "CLUSTER", "SETSLOT", slot, "NODE", target)
	spreads(t, a, b, "after")
	b.expect("!before")
}

// certificate writes a self-signed certificate for 127.0.0.1, good for servers and clients.
func certificate(t *testing.T) (certFile, keyFile string) {
	t.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	must(t, err)
	template := &x509.Certificate{
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour),
		IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}, IsCA: true, BasicConstraintsValid: true,
	}
	template.Subject.CommonName = "respcache test"
	cert, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	must(t, err)
	private, err := x509.MarshalPKCS8PrivateKey(key)
	must(t, err)
	dir := t.TempDir()
	certFile, keyFile = filepath.Join(dir, "cert.pem"), filepath.Join(dir, "key.pem")
	must(t, os.WriteFile(certFile, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert}), 0o600))
	must(t, os.WriteFile(keyFile, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private}), 0o600))
	return certFile, keyFile
}

// documentedACL returns the permissions that docs/cluster.md says are enough.
func documentedACL(t *testing.T) string {
	t.Helper()
	return documentedRules(t, "respcache")
}

func documentedSentinelACL(t *testing.T) string {
	t.Helper()
	return documentedRules(t, "respcache-sentinel")
}

func documentedRules(t *testing.T, user string) string {
	t.Helper()
	doc, err := os.ReadFile("../../docs/cluster.md")
	must(t, err)
	_, rest, _ := strings.Cut(string(doc), "ACL SETUSER "+user+" on >PASSWORD ")
	rules, _, _ := strings.Cut(rest, "```")
	return strings.Join(strings.Fields(rules), " ")
}

func TestTLSWithAnACLPassword(t *testing.T) {
	t.Parallel()
	const password = "s3cr/t@:?#%"
	cert, key := certificate(t)
	port := redistest.FreePort()
	redistest.Start(t, "tls-port "+port, "tls-cert-file "+cert, "tls-key-file "+key, "tls-ca-cert-file "+cert,
		"user cache on >"+password+" "+documentedACL(t))
	address := "rediss://cache:" + url.QueryEscape(password) + "@127.0.0.1:" + port + "/2?cert_file=" + cert + "&key_file=" + key
	small := setup{limits: brief}
	small.limits.logBytes = 1000 // so that trimming is tried under the ACL too
	a, b := start(t, address+"&ca_file="+cert, small), start(t, address+"&ca_file="+cert, small)
	for _, name := range []string{"a", "b", "c"} {
		spreads(t, a, b, name)
	}
	must(t, a.Close())
	if text := a.Stats().LastError + b.Stats().LastError; strings.Contains(text, "ERR") || strings.Contains(text, "NOPERM") {
		t.Errorf("the documented ACL is not enough: %s", text)
	}

	untrusting := begin(t, address, setup{})
	untrusting.awaitDown()
	if text := untrusting.Stats().LastError; !strings.Contains(text, "certificate") {
		t.Errorf("without ca_file: %q", text)
	}
}

// It is not parallel, because the newest node gets the library's log.
func TestNoSecretIsShown(t *testing.T) {
	secret := strings.Repeat("hunter2", 30)
	guarded := redistest.Start(t, "requirepass other", "user blind on >"+secret+" ~* +@all -info")
	echoing := redistest.Start(t, `rename-command HELLO ""`, `rename-command AUTH ""`)
	for address, want := range map[string]string{
		"redis://:" + secret + "@" + guarded.Addr:                                "WRONGPASS",
		"redis://blind:" + secret + "@" + guarded.Addr:                           "+info",
		"redis://:" + secret + "@" + echoing.Addr:                                "unknown command",
		"redis+cluster://:" + secret + "@" + echoing.Addr:                        "unknown command",
		"redis+sentinel://" + echoing.Addr + "/main?sentinel_password=" + secret: "sentinel",
		strings.Replace(nowhere(), "//", "//:"+secret+"@", 1):                    "refused",
	} {
		m := begin(t, address, setup{})
		m.awaitDown()
		shown := fmt.Sprint(m.try(tag("a"), patience).Pending, m.Stats())
		must(t, m.Close())
		for _, entry := range m.logs.All() {
			shown += fmt.Sprint(entry.Message, entry.ContextMap())
		}
		if strings.Contains(shown, "hunter2") || !strings.Contains(shown, want) {
			t.Errorf("want %q and no secret in: %s", want, shown)
		}
	}
}
