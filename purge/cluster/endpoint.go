package cluster

import (
	"errors"
	"net"
	"net/netip"
	"net/url"
	"strconv"
	"strings"
)

type topology int

const (
	single topology = iota
	sentinel
	sharded
)

// endpoint is a parsed Options.URL.
type endpoint struct {
	topology topology
	tls      bool
	addrs    []string
	primary  string // the name that the sentinels know it by
	db       int

	username, password                 string
	sentinelUsername, sentinelPassword string

	caFile, certFile, keyFile, serverName string
}

// urlError never quotes the URL: in one that is malformed, any part may be the password.
func urlError(problem string) error { return errors.New("the Redis URL " + problem) }

// parseEndpoint does not use url.Parse, which takes no list of hosts and
// repeats its input in errors.
func parseEndpoint(raw string) (endpoint, error) {
	var e endpoint
	if strings.TrimSpace(raw) == "" {
		return e, urlError("is empty; give one like redis://localhost:6379, and check any variable that it comes from")
	}
	scheme, rest, _ := strings.Cut(strings.TrimSpace(raw), "://")
	if err := e.readScheme(strings.ToLower(scheme)); err != nil {
		return e, err
	}
	rest, query, _ := strings.Cut(rest, "?")
	authority, path, _ := strings.Cut(rest, "/")
	if strings.Contains(path+query, "@") || strings.Contains(raw, "#") {
		return e, urlError("has a stray @ or #; in a password, write / ? # @ % as %2F %3F %23 %40 %25")
	}
	if at := strings.LastIndexByte(authority, '@'); at >= 0 {
		if err := e.readUser(authority[:at]); err != nil {
			return e, err
		}
		authority = authority[at+1:]
	}
	if err := e.readHosts(authority); err != nil {
		return e, err
	}
	if err := e.readPath(strings.TrimSuffix(path, "/")); err != nil {
		return e, err
	}
	err := e.readQuery(query)
	return e, err
}

func (e *endpoint) readScheme(scheme string) error {
	base, kind, _ := strings.Cut(scheme, "+")
	e.tls = base == "rediss" || base == "valkeys"
	var known bool
	e.topology, known = map[string]topology{"": single, "sentinel": sentinel, "cluster": sharded}[kind]
	if !known || !e.tls && base != "redis" && base != "valkey" {
		return urlError("has no known scheme; use redis://, redis+sentinel:// or redis+cluster://, with rediss in place of redis for TLS")
	}
	return nil
}

func (e *endpoint) readUser(userinfo string) error {
	name, password, found := strings.Cut(userinfo, ":")
	if !found {
		return urlError("has no colon before its @; write user:password@ or :password@")
	}
	var errName, errPassword error
	e.username, errName = url.PathUnescape(name)
	e.password, errPassword = url.PathUnescape(password)
	if errName != nil || errPassword != nil {
		return urlError("has a bad escape in its user or password; write % as %25")
	}
	return nil
}

func (e *endpoint) readHosts(list string) error {
	defaultPort := "6379"
	if e.topology == sentinel {
		defaultPort = "26379"
	}
	for addr := range strings.SplitSeq(list, ",") {
		host, port, err := net.SplitHostPort(addr)
		if err != nil {
			host, port, err = net.SplitHostPort(addr + ":" + defaultPort)
		}
		if err != nil || !isHost(host) {
			return urlError("has a missing or bad host; write it like redis.internal:6379 or [::1]:6379")
		}
		if number, err := strconv.ParseUint(port, 10, 16); err != nil || number == 0 {
			return urlError("has a bad port; give a number from 1 to 65535")
		}
		e.addrs = append(e.addrs, net.JoinHostPort(host, port))
	}
	if e.topology == single && len(e.addrs) > 1 {
		return urlError("has several hosts; give one, or use redis+sentinel:// or redis+cluster://")
	}
	return nil
}

func isHost(host string) bool {
	if _, err := netip.ParseAddr(host); err == nil {
		return true
	}
	return host != "" && strings.Trim(strings.ToLower(host), "abcdefghijklmnopqrstuvwxyz0123456789.-_") == ""
}

func (e *endpoint) readPath(path string) error {
	if e.topology == sentinel {
		name, rest, _ := strings.Cut(path, "/")
		primary, err := url.PathUnescape(name)
		if err != nil || primary == "" {
			return urlError("names no primary; write it like redis+sentinel://host1,host2/mymaster")
		}
		e.primary, path = primary, rest
	}
	if path == "" {
		return nil
	}
	db, err := strconv.ParseUint(path, 10, 31)
	if err != nil {
		return urlError("has a path that is no database number; end it with /0 or nothing")
	}
	if e.topology == sharded && db != 0 {
		return urlError("names a database, and Redis Cluster has only one; remove the path")
	}
	e.db = int(db)
	return nil
}

func (e *endpoint) readQuery(query string) error {
	values, err := url.ParseQuery(strings.ReplaceAll(query, "+", "%2B"))
	if err != nil {
		return urlError("has a malformed query; write it like ?ca_file=/etc/ca.pem, with % as %25 and ; as %3B")
	}
	fields := map[string]*string{
		"ca_file": &e.caFile, "cert_file": &e.certFile, "key_file": &e.keyFile, "server_name": &e.serverName,
		"sentinel_username": &e.sentinelUsername, "sentinel_password": &e.sentinelPassword,
	}
	for name, given := range values {
		field := fields[name]
		if field == nil || len(given) != 1 {
			return urlError("has an unknown or repeated parameter; use ca_file, cert_file, key_file, server_name, sentinel_username or sentinel_password")
		}
		*field = given[0]
	}
	switch {
	case !e.tls && e.caFile+e.certFile+e.keyFile+e.serverName != "":
		return urlError("has TLS parameters but no TLS; start it with rediss")
	case (e.certFile == "") != (e.keyFile == ""):
		return urlError("has only one of cert_file and key_file; give both")
	case e.topology != sentinel && e.sentinelUsername+e.sentinelPassword != "":
		return urlError("has Sentinel parameters; start it with redis+sentinel://")
	}
	return nil
}

func (e *endpoint) secrets() []string { return []string{e.password, e.sentinelPassword} }
