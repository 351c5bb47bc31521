package caddytest

import (
	"io"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"testing"
)

// exportSize is past the default max_object_size.
const exportSize = 10 << 20

// chunkedExport is a step that sends a storable body of unknown length, and ends it when the gate opens.
func chunkedExport(g *gate) http.HandlerFunc {
	return inParts(strings.Repeat("x", exportSize), g, "")
}

// openExports reads n exports side by side, up to where the origin holds them open.
func openExports(t *testing.T, c *caddy, n int) {
	t.Helper()
	var wg sync.WaitGroup
	for i := range n {
		wg.Go(func() {
			resp, err := c.roundTrip(t.Context(), "GET", "/export/"+strconv.Itoa(i), "", nil)
			if err != nil {
				t.Error(err)
				return
			}
			t.Cleanup(func() { resp.Body.Close() })
			if got, err := io.CopyN(io.Discard, resp.Body, exportSize); err != nil {
				t.Errorf("export %d ended after %d bytes: %v", i, got, err)
			}
		})
	}
	wg.Wait()
}

// This sees what the store accounts for, not what the process holds.
func TestOpenDownloadsHoldNoRoomInTheStore(t *testing.T) {
	t.Parallel()
	o := newOrigin(t)
	c := startCaddy(t, o, config{store: "memory", storeWith: "max_size 32MiB"})
	o.on("*", chunkedExport(newGate(t)))
	openExports(t, c, 40)
	if used := c.metric("store_bytes"); used > 1<<20 {
		t.Errorf("the store holds %v bytes for bodies that have been read, want under 1 MiB", used)
	}
	o.on("/page", fresh(noise(1, 4<<20)))
	c.warm("/page")
}

func TestExportsKnownToBeTooLargeEvictNothing(t *testing.T) {
	t.Parallel()
	const exports, pages = 10, 40
	o := newOrigin(t)
	c := startCaddy(t, o, config{store: "memory", storeWith: "max_size 64MiB"})
	opened := newGate(t)
	opened.open()
	o.on("*", chunkedExport(opened))
	for i := range exports {
		c.get("/export/" + strconv.Itoa(i)).miss()
	}
	o.on("*", fresh(noise(1, 1<<20)))
	for i := range pages {
		c.warm("/page/" + strconv.Itoa(i))
	}
	c.awaitEntries(pages)
	o.on("*", chunkedExport(newGate(t)))
	openExports(t, c, exports)
	if n := c.metric("store_evictions_total"); n != 0 {
		t.Fatalf("%v entries were evicted, want none", n)
	}
	for i := range pages {
		c.get("/page/" + strconv.Itoa(i)).hit()
	}
}
