package respcache

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/respcache/respcache/purge/cluster"
)

const disconnectServe, disconnectBypass = "serve", "bypass"

// Cluster shares purges with the other Caddy processes that use the same
// Redis and namespace.
type Cluster struct {
	// The URL of Redis or Valkey. It may contain global placeholders such as
	// {env.REDIS_URL}.
	Redis string `json:"redis,omitempty"`

	// Keeps fleets on one Redis apart. Default: "respcache".
	Namespace string `json:"namespace,omitempty"`

	// How long Redis keeps purges for nodes that are away. Default: 24h.
	Retention caddy.Duration `json:"retention,omitempty"`

	// How long a purge waits for the other nodes to confirm it. Default: 1s.
	Wait *caddy.Duration `json:"wait,omitempty"`

	// Whether a node that has lost Redis goes on to "serve" hits (default) or
	// must "bypass" its cache.
	OnDisconnect string `json:"on_disconnect,omitempty"`

	// Shares entries too, so that the fleet fetches each page once.
	ShareEntries *ShareEntries `json:"share_entries,omitempty"`
}

// resolve checks the settings and replaces the URL's placeholders.
func (c *Cluster) resolve() (cluster.Options, error) {
	// Unknown placeholders stay, so that no error quotes part of a password.
	url, err := caddy.NewReplacer().ReplaceOrErr(c.Redis, true, false)
	if err != nil {
		return cluster.Options{}, fmt.Errorf("redis: %w; set it, or write the URL out", err)
	}
	opts := c.options(url)
	return opts, errors.Join(
		within("retention", checkDuration(c.Retention)),
		within("wait", checkDuration(valueOf(c.Wait))),
		within("on_disconnect", ifSet(c.OnDisconnect, oneOf(disconnectServe, disconnectBypass))),
		opts.Validate(),
	)
}

// options fills in the defaults, so that writing one out is not a change for
// which a reload leaves the cluster and joins it again.
func (c *Cluster) options(url string) cluster.Options {
	wait := time.Second
	if c.Wait != nil {
		wait = cmp.Or(time.Duration(*c.Wait), time.Nanosecond)
	}
	return cluster.Options{
		URL:       url,
		Namespace: cmp.Or(c.Namespace, "respcache"),
		Retention: cmp.Or(time.Duration(c.Retention), 24*time.Hour),
		Wait:      wait,
		Bypass:    c.OnDisconnect == disconnectBypass,
	}
}

func (a *App) parseCluster(d *caddyfile.Dispenser) error {
	// No message quotes an argument, which may hold a password.
	const usage = "cluster redis <url>"
	args := d.RemainingArgs()
	if len(args) != 2 || args[0] != "redis" {
		return d.Errf("cluster: write it as `%s`", usage)
	}
	c := &Cluster{Redis: args[1]}
	a.Cluster = c

	// A placeholder has its value only where Caddy runs.
	url := c.Redis
	if strings.Contains(url, "{") {
		url = "redis://localhost"
	}
	validate := func() error { return c.options(url).Validate() }
	if err := validate(); err != nil {
		return d.WrapErr(within("cluster", err))
	}
	return parseBlock(d, usage, checkAfterEach(validate,
		valueOption("namespace", "<name>", func(name string) error {
			c.Namespace = name
			return checkName(name)
		}),
		positiveDurationOption("retention", &c.Retention),
		durationOption("wait", &c.Wait),
		choiceOption("on_disconnect", &c.OnDisconnect, disconnectServe, disconnectBypass),
		option{name: "share_entries", parse: c.parseShareEntries},
	)...)
}
