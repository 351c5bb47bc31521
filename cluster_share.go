package respcache

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/respcache/respcache/internal/share"
	"github.com/respcache/respcache/purge/cluster"
)

// ShareEntries keeps a copy of each entry in Redis, where the other nodes look
// before they ask the origin.
type ShareEntries struct {
	// The URL of another Redis for the entries. It may contain global
	// placeholders. Default: the cluster's.
	Redis string `json:"redis,omitempty"`

	// The largest stored body that is shared, up to 64MiB. Default: 1MiB.
	MaxEntrySize Size `json:"max_entry_size,omitempty"`

	// How long a miss waits for Redis before it asks the origin. Default: 100ms.
	Timeout caddy.Duration `json:"timeout,omitempty"`
}

func (s *ShareEntries) check() error {
	if s.MaxEntrySize < 0 || s.MaxEntrySize > 64<<20 {
		return errors.New("max_entry_size: it is out of range; give a size up to 64MiB")
	}
	return within("timeout", checkDuration(s.Timeout))
}

// resolve checks the settings and fills in the defaults. s may be nil.
func (s *ShareEntries) resolve(fleet cluster.Options) (share.Options, error) {
	if s == nil {
		return share.Options{}, nil
	}
	url, err := caddy.NewReplacer().ReplaceOrErr(s.Redis, true, false)
	if err != nil {
		return share.Options{}, fmt.Errorf("redis: %w; set it, or write the URL out", err)
	}
	if url != "" {
		err = cluster.Options{URL: url}.Check()
	}
	url = cmp.Or(url, fleet.URL)
	return share.Options{
		URL: url, Namespace: fleet.Namespace, WithLog: url == fleet.URL,
		MaxEntrySize: cmp.Or(int64(s.MaxEntrySize), 1<<20),
		Timeout:      cmp.Or(time.Duration(s.Timeout), 100*time.Millisecond),
	}, errors.Join(err, s.check())
}

func (c *Cluster) parseShareEntries(d *caddyfile.Dispenser) error {
	// No message quotes an argument, which may hold a password.
	const usage = "share_entries [<url>]"
	s := new(ShareEntries)
	c.ShareEntries = s
	args := d.RemainingArgs()
	if len(args) > 1 {
		return d.Errf("share_entries: write it as `%s`", usage)
	}
	if len(args) == 1 {
		s.Redis = args[0]
		if err := (cluster.Options{URL: s.Redis}).Validate(); err != nil && !strings.Contains(s.Redis, "{") {
			return d.WrapErr(within("share_entries", err))
		}
	}
	return parseBlock(d, usage, checkAfterEach(s.check,
		sizeOption("max_entry_size", &s.MaxEntrySize),
		positiveDurationOption("timeout", &s.Timeout),
	)...)
}
