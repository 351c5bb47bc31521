package cli

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2"
	caddycmd "github.com/caddyserver/caddy/v2/cmd"

	"github.com/respcache/respcache/internal/wire"
)

const (
	adminTimeout = 2 * time.Minute
	// maxAnswerBytes is above a full page of entries with the most tags each.
	maxAnswerBytes = 256 << 20
)

// adminClient reaches Caddy's admin endpoint. Unlike caddycmd.AdminAPIRequest
// it has a timeout, reuses connections and keeps the status of an error.
type adminClient struct {
	address   string
	host      string
	transport *http.Transport
}

func newAdminClient(flags caddycmd.Flags) (*adminClient, error) {
	address, err := caddycmd.DetermineAdminAPIAddress(flags.String("address"), nil, flags.String("config"), flags.String("adapter"))
	if err != nil {
		return nil, fmt.Errorf("finding the admin address: %w", err)
	}
	addr, err := caddy.ParseNetworkAddress(address)
	if err != nil || addr.PortRangeSize() > 1 || !addr.IsUnixNetwork() && (addr.StartPort == 0 || !strings.HasPrefix(addr.Network, "tcp")) {
		return nil, fmt.Errorf("%q is not an admin address; give one like localhost:2019 or unix//run/caddy.sock", address)
	}
	c := &adminClient{address: address, host: addr.JoinHostPort(0)}
	target := c.host
	if addr.IsUnixNetwork() {
		c.host = "127.0.0.1"
		target, _, _ = strings.Cut(addr.Host, "|") // Permission bits may follow the path.
	}
	c.transport = &http.Transport{
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
			return (&net.Dialer{Timeout: 10 * time.Second}).DialContext(ctx, addr.Network, target)
		},
		ResponseHeaderTimeout: adminTimeout,
		// Below the idle timeout of Caddy's endpoint.
		IdleConnTimeout: 30 * time.Second,
	}
	return c, nil
}

// RoundTrip sends r to the admin endpoint, whatever host it names.
func (c *adminClient) RoundTrip(r *http.Request) (*http.Response, error) {
	r = r.Clone(r.Context())
	r.URL.Scheme, r.URL.Host, r.Host = "http", c.host, c.host
	if c.host != "127.0.0.1" {
		r.Header.Set("Origin", "http://"+c.host)
	}
	resp, err := c.transport.RoundTrip(r)
	if err != nil {
		return nil, fmt.Errorf("no answer from Caddy's admin endpoint at %s; check that Caddy runs, or give --address or --config: %w", c.address, err)
	}
	return resp, nil
}

// callAdmin returns the answer of a route. A body makes the request a POST.
func callAdmin[T any](ctx context.Context, c *adminClient, target string, body []byte) (answer T, err error) {
	ctx, cancel := context.WithTimeout(ctx, adminTimeout)
	defer cancel()
	method := http.MethodGet
	if body != nil {
		method = http.MethodPost
	}
	req, err := http.NewRequestWithContext(ctx, method, target, bytes.NewReader(body))
	if err != nil {
		return answer, err
	}
	resp, err := c.RoundTrip(req)
	if err != nil {
		return answer, err
	}
	defer resp.Body.Close()
	data, err := io.ReadAll(io.LimitReader(resp.Body, maxAnswerBytes))
	if err != nil {
		return answer, fmt.Errorf("reading Caddy's answer: %w", err)
	}
	if resp.StatusCode != http.StatusOK && resp.StatusCode != http.StatusAccepted {
		return answer, c.failure(resp.StatusCode, data)
	}
	if err := json.Unmarshal(data, &answer); err != nil {
		return answer, fmt.Errorf("%s did not answer as Caddy's admin endpoint does; check the address: %w", c.address, err)
	}
	return answer, nil
}

func (c *adminClient) failure(status int, body []byte) error {
	var answer caddy.APIError
	switch {
	case status == http.StatusNotFound:
		return fmt.Errorf("%s has no /respcache/ routes; check that it is the admin endpoint of a Caddy built with respcache", c.address)
	case json.Unmarshal(body, &answer) != nil || answer.Message == "":
		return fmt.Errorf("%s answered %d: %s", c.address, status, wire.Clip(string(body), 200))
	case status == http.StatusBadRequest || status == http.StatusRequestEntityTooLarge:
		return exitError{exitUsage, errors.New(answer.Message)}
	}
	return fmt.Errorf("%s answered %d: %s", c.address, status, answer.Message)
}
