package share

import (
	"context"
	"crypto/rand"
	_ "embed" // for the scripts
	"fmt"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/respcache/respcache/internal/remote"
	"github.com/respcache/respcache/purge"
	"github.com/respcache/respcache/storage"
)

const (
	// tokenLife is how long a URL without entries keeps its token, and so the longest fetch that is sure to be shared.
	tokenLife = 2 * time.Minute
	// unsharedLife is how long nodes don't wait for one another after a fetch that shared nothing.
	unsharedLife = 2 * time.Second
)

var (
	//go:embed lua/read.lua
	readLua string
	//go:embed lua/write.lua
	writeLua string

	readScript, writeScript = redis.NewScript(readLua), redis.NewScript(writeLua)
)

// exchange implements remote.Exchange, for one goroutine at a time.
type exchange struct {
	*Store
	resource storage.Key
	id       string
	// position and token are from the last Read, and so from before the fetch.
	position, token string
	// lease names the lease that it holds, if any.
	lease string
	// seen has the headers of the values that Read has returned.
	seen string
}

// Begin implements remote.Store.
func (s *Store) Begin(key storage.Key) remote.Exchange {
	s.mu.Lock()
	_, unforgotten := s.unforgotten[key.URL()]
	off := s.closed || unforgotten
	s.mu.Unlock()
	if off || s.resting() {
		return nil
	}
	return &exchange{Store: s, resource: key, id: rand.Text()}
}

func (x *exchange) keys(lease string) []string {
	token := x.key(x.resource.URL())
	entries := fmt.Sprintf("%s:%x", token, x.resource[8:24])
	return []string{token, entries, entries + ":lease:" + lease}
}

func (x *exchange) Read(ctx context.Context, q remote.Query) remote.Answer {
	if x.position, x.token = x.node.Position(), ""; x.position == "" || x.resting() {
		return remote.Answer{}
	}
	var leaseLife int64
	if q.Lease != "" {
		leaseLife = max(q.LeaseTime.Milliseconds(), 1)
	}
	args := []any{x.id, tokenLife.Milliseconds(), leaseLife, strings.Join(q.Vary, ","), x.seen}
	for _, variant := range q.Variants {
		args = append(args, variant)
	}
	reply, err := readScript.Run(ctx, x.client, x.keys(q.Lease), args...).StringSlice()
	if redis.HasErrorPrefix(err, "WRONGTYPE") || !x.note(err) || len(reply) < 2 {
		return remote.Answer{}
	}
	x.token = reply[0]
	switch reply[1] {
	case "leased":
		x.lease = q.Lease
	case "wait":
		return remote.Answer{Next: remote.Wait}
	case "vary":
		return remote.Answer{Next: remote.Revary, Vary: strings.FieldsFunc(reply[2], func(r rune) bool { return r == ',' })}
	case "values":
		return remote.Answer{Next: remote.Consider, Entries: x.entries(reply[2:])}
	}
	return remote.Answer{}
}

func (x *exchange) entries(values []string) (entries []remote.Entry) {
	for _, value := range values {
		x.seen += value[:min(len(value), headerLen)]
		e, err := x.codec.decode([]byte(value))
		if err == nil && e.Meta.Key == x.resource && e.Meta.Received > x.overflowed.Load() {
			entries = append(entries, e)
		}
	}
	return entries
}

func (x *exchange) Unpurged(ctx context.Context, e remote.Entry, covers func(purge.Request) bool) bool {
	return x.node.Unpurged(ctx, e.Position, covers)
}

func (x *exchange) Write(variant string, meta *storage.Meta, body remote.Body) {
	write := func() {
		e := remote.Entry{Meta: meta.Clone(), Body: make([]byte, meta.Size), Position: x.position}
		e.Meta.Key, e.Meta.Generation = x.resource, 0
		var value []byte
		if n, _ := body.ReadAt(e.Body, 0); n == len(e.Body) {
			value = x.codec.encode(e)
		}
		_ = body.Close() // nothing was written
		x.finish(value == nil, strings.Join(meta.Vary, ","), variant, value, time.Until(time.Unix(0, meta.Discard)))
	}
	if x.token == "" || meta.Size > x.opts.MaxEntrySize || !x.inBackground(meta.Size, write) {
		_ = body.Close()
		x.Release(true)
	}
}

func (x *exchange) Release(unshared bool) {
	if x.lease != "" {
		x.inBackground(0, func() { x.finish(unshared, "", "", nil, 0) }) // or else the lease runs out
	}
}

func (x *exchange) finish(unshared bool, vary, variant string, value []byte, life time.Duration) {
	ctx, cancel := context.WithTimeout(context.Background(), writeTimeout)
	defer cancel()
	var pass int64
	if unshared {
		pass = unsharedLife.Milliseconds()
	}
	x.note(writeScript.Run(ctx, x.client, x.keys(x.lease), x.id, pass, x.token, vary, variant, value, max(life.Milliseconds(), 1)).Err())
}
