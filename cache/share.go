package cache

import (
	"context"
	"crypto/sha256"
	"fmt"
	"slices"
	"time"

	"github.com/respcache/respcache/internal/flight"
	"github.com/respcache/respcache/internal/remote"
	"github.com/respcache/respcache/internal/rules"
	"github.com/respcache/respcache/purge"
	"github.com/respcache/respcache/storage"
)

const (
	// sharedHit is the detail of Cache-Status for an entry that another node has fetched.
	sharedHit = "shared"
	// A node that waits for another's fetch looks again after these pauses, and those between.
	firstPause, longestPause = 2 * time.Millisecond, 50 * time.Millisecond
	// sharedFlags are those that a shared entry may have.
	sharedFlags = flagNeverStale | flagCompressible | flagNoPlainBody | flagVariedInFront | flagWindowsOff | flagGzip | flagZstd
)

// SetRemote shares entries through r from now on, or with nobody if r is nil.
// It is for the Caddy module.
func (s *Shared) SetRemote(r remote.Store) { s.remote.Store(&r) }

func (s *Shared) remoteStore() remote.Store {
	if r := s.remote.Load(); r != nil {
		return *r
	}
	return nil
}

// sharedKey is q's key with all the key rules in it, since nodes may differ in those.
func (c *Cache) sharedKey(q *request) storage.Key {
	key, k := q.key, &c.opts.Key
	sum := sha256.Sum256(fmt.Appendf(nil, "%x %q %q %q", key[:], k.IgnoreCookies, k.Headers, k.Cookies))
	copy(key[resourceAt:variantAt], sum[:])
	return key
}

func sharedVariant(variant [32]byte, coding string) string {
	return fmt.Sprintf("%x/%s", variant[:16], coding)
}

// askFleet looks for the entry among those that the fleet shares, and waits if
// another node is fetching it. If that answers the request, it ends the flight.
// Otherwise it may leave a newer expired entry in x.old.
func (x *fetch) askFleet() (res response, ok bool) {
	c, q, store := x.c, x.q, x.c.shared.remoteStore()
	if store == nil || c.refusedLately(q) || x.old.meta != nil && x.old.meta.Flags&flagSliced != 0 {
		return res, false
	}
	fleet := store.Begin(c.sharedKey(q))
	if fleet == nil {
		return res, false
	}
	x.fleet.Store(&fleet)
	for pause := firstPause; ; pause = min(2*pause, longestPause) {
		next, found := x.readFleet(fleet, store.Timeout(), &res)
		if found {
			x.end(&verdict{state: flight.Cancelled}, nil)
			c.refreshIfDue(q, &res)
			if res.status.detail == "" {
				res.status.detail = sharedHit
			}
			c.shared.counts.sharedHits.Add(1)
			return res, true
		}
		left := min(c.patience, c.longestWait) - time.Since(x.flight.Started)
		if next != remote.Wait || left <= 0 {
			return res, false
		}
		// The wait outlives the client, as a fetch that others have joined does.
		time.Sleep(min(pause, left))
	}
}

// readFleet makes one look-up. found says that res now answers the request.
func (x *fetch) readFleet(fleet remote.Exchange, timeout time.Duration, res *response) (next remote.Step, found bool) {
	c, q := x.c, x.q
	ctx, cancel := context.WithTimeout(context.WithoutCancel(q.r.Context()), timeout)
	defer cancel()
	for vary := q.vary; ctx.Err() == nil; {
		answer := fleet.Read(ctx, x.fleetQuery(vary))
		switch answer.Next {
		case remote.Revary:
			vary = answer.Vary
		case remote.Consider:
			for _, e := range answer.Entries {
				if !x.wants(e.Meta) || !fleet.Unpurged(ctx, e, c.covers(e.Meta)) {
					continue
				}
				x.adopt(e)
				if res.entry = x.old; (!q.background || x.old.usability(q) == fresh) && c.usable(q, res) {
					return remote.Fetch, true
				}
			}
		default:
			return answer.Next, false
		}
	}
	return remote.Fetch, false
}

func (x *fetch) fleetQuery(vary []string) remote.Query {
	c, q := x.c, x.q
	variant := variantOf(vary, q.header)
	query := remote.Query{Vary: vary, Variants: []string{sharedVariant(variant, "")}, LeaseTime: c.patience}
	var accepts rules.Codings
	if slices.Contains(vary, acceptEncoding) {
		accepts = q.accepts & rules.Gzip
		for _, coding := range codings {
			if c.takes(q.accepts, coding) {
				query.Variants = append(query.Variants, sharedVariant(variant, coding))
			}
		}
	}
	if x.flight.Joinable {
		query.Lease = fmt.Sprintf("%x/%d/%d", variant[:16], accepts, c.markerKind(q))
	}
	return query
}

// wants reports whether a shared entry is one for the request, and newer than its own.
func (x *fetch) wants(m *storage.Meta) bool {
	c, q := x.c, x.q
	return m.Flags&^sharedFlags == 0 && c.selects(q, m) && contentLength(m) <= c.opts.MaxObjectSize &&
		q.url == purge.URL{Host: m.Host, Path: m.Path, Query: m.Query} &&
		m.Discard > c.opts.Now().UnixNano() && (x.old.meta == nil || m.Received > x.old.meta.Received)
}

// covers returns a test of whether a purge selects m, in any spelling of its URLs.
func (c *Cache) covers(m *storage.Meta) func(purge.Request) bool {
	return func(req purge.Request) bool {
		return req.Covers(m) || slices.ContainsFunc(req.URLs, func(u purge.URL) bool {
			return u.Path == m.Path && purge.Request{URLs: c.shared.spellings(u)}.Covers(m)
		})
	}
}

// adopt stores a shared entry as if this fetch had brought it, and looks x.old up again.
func (x *fetch) adopt(e remote.Entry) {
	c, meta := x.c, e.Meta
	meta.Key, meta.ID, meta.Generation = x.q.key, newID(), x.flight.Pin.Generation()
	w, err := c.store.Create(meta)
	if err != nil {
		c.storeRefusal("create", err)
		return
	}
	if _, err := w.Write(e.Body); err != nil {
		w.Abort()
		c.storeRefusal("write", err)
		return
	}
	x.old.close()
	x.flight.Store(func(valid bool) { c.commit(&newEntry{meta: meta, writer: w}, x.old.meta, valid) })
	x.old = c.lookUp(x.q)
}

// share offers the fleet what the fetch has just stored as meta, if the store has taken it.
func (x *fetch) share(meta *storage.Meta) {
	c := x.c
	taken := x.fleet.Swap(nil)
	if taken == nil {
		return
	}
	fleet := *taken
	if !x.flight.Valid() || !c.shared.trusts(meta.Generation) || !c.unpurged(meta) {
		fleet.Release(false)
		return
	}
	held, body, err := c.store.Get(meta.Key)
	if err != nil {
		fleet.Release(true)
		return
	}
	e := entry{meta: held, body: body}
	e.assess(c.opts.Now().UnixNano(), held.SoftPurged)
	if held.ID != meta.ID || held.Received != meta.Received || held.Flags&^sharedFlags != 0 ||
		e.softPurged || e.overdue >= held.WhileRevalidate {
		e.close()
		fleet.Release(true)
		return
	}
	fleet.Write(sharedVariant(held.Variant, held.Coding), held, body)
}

// withdraw takes from the fleet an entry that the origin no longer lets anybody keep.
func (x *fetch) withdraw(v *verdict) {
	if store := x.c.shared.remoteStore(); store != nil && v.entry == nil {
		store.Forget(x.q.key.URL())
	}
}

// leaveFleet ends the exchange of a fetch that has shared nothing.
func (x *fetch) leaveFleet(state flight.State) {
	if fleet := x.fleet.Swap(nil); fleet != nil {
		(*fleet).Release(state != flight.Cancelled)
	}
}
