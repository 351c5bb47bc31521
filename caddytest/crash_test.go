package caddytest

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

const crashPages = 96

// crashSite is an origin whose bodies check themselves, and the record of
// which of them have been purged. One counter orders fetches and purges.
type crashSite struct {
	clock atomic.Uint64
	// purgedAt is the clock just before the latest acknowledged purge of each
	// page was sent, so a fetch with a lower number began before that purge.
	purgedAt [crashPages]atomic.Uint64

	responses, survivors, purges atomic.Int64
}

// A page has one of 4 hosts, 3 sections and 8 tags.
func crashHost(page int) string    { return fmt.Sprintf("h%d.test", page%4) }
func crashSection(page int) string { return fmt.Sprint("/s", page%3) }
func crashPath(page int) string    { return fmt.Sprint(crashSection(page), "/", page) }
func crashTag(page int) string     { return fmt.Sprint("t", page/12) }

// crashBody is the only right body for that fetch of that page.
func crashBody(page int, fetch uint64) string {
	sizes := []int{0, 300, 5_000, 70_000, 200_000}
	return fmt.Sprintf("%d %d\n", page, fetch) + noise(fetch, sizes[fetch%uint64(len(sizes))])
}

func (s *crashSite) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	page, _ := strconv.Atoi(r.URL.Path[len("/s0/"):])
	fetch := s.clock.Add(1)
	addHeaders(w.Header(), []string{"Cache-Control: max-age=86400", "Cache-Tag: " + crashTag(page)})
	// Confirming every validator lets a purged entry live on, if it is ever offered.
	if etag := r.Header.Get("If-None-Match"); etag != "" {
		w.Header().Set("Etag", etag)
		w.WriteHeader(http.StatusNotModified)
		return
	}
	body := crashBody(page, fetch)
	w.Header().Set("Etag", fmt.Sprintf(`"%d"`, fetch))
	if fetch%2 == 0 {
		w.Header().Set("Content-Length", strconv.Itoa(len(body)))
	}
	fmt.Fprint(w, body)
}

// read asks for a page and checks any whole answer. It reports whether there was one.
func (s *crashSite) read(ctx context.Context, c *caddy, page int, started uint64) bool {
	purgedAt := s.purgedAt[page].Load()
	r := c.try(ctx, "GET", crashPath(page), "", "Host: "+crashHost(page))
	if r.err != nil {
		return false
	}
	fetch, _ := strconv.ParseUint(strings.Trim(r.field("Etag"), `"`), 10, 64)
	switch {
	case r.code != http.StatusOK || r.text != crashBody(page, fetch):
		c.t.Errorf("page %d is damaged: %d %v, %d bytes, %.40q", page, r.code, r.headers, len(r.text), r.text)
	case fetch <= purgedAt:
		c.t.Errorf("page %d is from fetch %d, but was purged at %d: %v", page, fetch, purgedAt, r.headers)
	case fetch <= started:
		s.survivors.Add(1)
	}
	s.responses.Add(1)
	return true
}

// purge sends a random purge, and records a hard one if it is acknowledged.
func (s *crashSite) purge(ctx context.Context, c *caddy, rng *rand.Rand) bool {
	target := rng.IntN(crashPages)
	selector, covers := `"all": true`, func(int) bool { return true }
	switch n := rng.IntN(100); {
	case n < 70:
		selector = fmt.Sprintf(`"url": %q`, crashHost(target)+crashPath(target))
		covers = func(page int) bool { return page == target }
	case n < 85:
		selector = fmt.Sprintf(`"prefix": %q`, crashHost(target)+crashSection(target))
		covers = func(page int) bool { return page%12 == target%12 }
	case n < 95:
		selector = fmt.Sprintf(`"tag": %q`, crashTag(target))
		covers = func(page int) bool { return crashTag(page) == crashTag(target) }
	case n < 99:
		selector = fmt.Sprintf(`"host": %q`, crashHost(target))
		covers = func(page int) bool { return crashHost(page) == crashHost(target) }
	}
	soft, sent := rng.IntN(5) == 0, s.clock.Load()
	r := c.try(ctx, "POST", "http://"+c.adminAddr+"/respcache/purge", fmt.Sprintf(`{%s, "soft": %t}`, selector, soft))
	if r.code != http.StatusOK {
		if r.err == nil {
			c.t.Errorf("purge {%s}: %d %s", selector, r.code, r.text)
		}
		return false
	}
	s.purges.Add(1)
	for page := range crashPages {
		if !soft && covers(page) {
			s.purgedAt[page].Store(sent)
		}
	}
	return true
}

// TestCrash kills Caddy at random moments under fills, 304s, evictions, sweeps
// and purges. RESPCACHE_CRASH_ROUNDS sets how often.
func TestCrash(t *testing.T) {
	t.Parallel()
	rounds := 10
	if text := os.Getenv("RESPCACHE_CRASH_ROUNDS"); text != "" {
		var err error
		rounds, err = strconv.Atoi(text)
		must(t, err)
	}
	var site crashSite
	o := newOrigin(t)
	o.on("*", site.ServeHTTP)
	c := newCaddy(t, o, config{store: "disk", storeWith: "max_size 5MiB\nmemory 1MiB", cache: "max_purge_records 16"})
	rng := rand.New(rand.NewPCG(1, 2))

	for round := 0; !t.Failed(); round++ {
		started := site.clock.Load()
		c.start()
		// Every other round goes straight under load, so that kills also meet the scan.
		if round%2 == 0 || round == rounds {
			for page := range crashPages {
				if !site.read(t.Context(), c, page, started) {
					t.Fatalf("round %d: no whole response for page %d", round, page)
				}
			}
		}
		if round == rounds {
			break
		}

		ctx, cancel := context.WithTimeout(t.Context(), patience)
		var load sync.WaitGroup
		for range 4 {
			rng := rand.New(rand.NewPCG(rng.Uint64(), 0))
			load.Go(func() {
				for alive := true; alive; {
					alive = site.read(ctx, c, rng.IntN(crashPages), started)
				}
			})
		}
		for alive, left := true, 1+rng.IntN(20); alive && left > 0; left-- {
			alive = site.purge(ctx, c, rng)
		}
		// One more purge races the kill, which comes up to 5 ms after the last acknowledgement.
		delay := time.Duration(rng.IntN(5000)) * time.Microsecond
		load.Go(func() { site.purge(ctx, c, rng) })
		time.Sleep(delay)
		c.kill()
		load.Wait()
		cancel()
	}

	t.Logf("%d kills, %d purges acknowledged, %d responses checked, %d of them stored before a kill",
		rounds, site.purges.Load(), site.responses.Load(), site.survivors.Load())
	if site.survivors.Load() == 0 {
		t.Error("no entry survived a kill, so nothing was tested")
	}
}
