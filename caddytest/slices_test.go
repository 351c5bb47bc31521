package caddytest

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"
)

const sliceSize = 64 << 10

func servesRanges(body, etag string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		addHeaders(w.Header(), []string{"Cache-Control: max-age=3600", "Content-Type: video/mp4", "Cache-Tag: video", "ETag: " + etag})
		http.ServeContent(w, r, "", time.Time{}, strings.NewReader(body))
	}
}

func TestSlices(t *testing.T) {
	first, second := noise(1, 10*sliceSize+7), noise(2, 10*sliceSize+7)
	cfg := config{site: "encode gzip\nrespcache\nreverse_proxy $ORIGIN", cache: "slice 64KiB\nmax_object_size 128KiB"}
	onBothStores(t, cfg, func(_ *testing.T, c *caddy, o *origin) {
		c.row("a range costs only its slice, and every kind of request works", func(_ *testing.T, c *caddy, path string) {
			o.on(path, servesRanges(first, `"1"`))
			const from = 3*sliceSize + 10
			inside := fmt.Sprintf("Range: bytes=%d-%d", from, from+99)
			c.get(path, inside).status(206).body(first[from : from+100])
			o.sent(path, "Range", fmt.Sprintf("bytes=%d-%d", 3*sliceSize, 4*sliceSize-1))
			c.awaitHit(path, inside).body(first[from : from+100])
			o.fetched(path, 1)

			c.get(path).status(200).body(first)
			c.do("HEAD", path).header("Content-Length", fmt.Sprint(len(first)))
			c.get(path, "Range: bytes=-20").status(206).body(first[len(first)-20:])
			c.get(path, "Range: bytes=0-9,200000-200009").status(206).bodyHas(first[:10]).bodyHas(first[200000:200010])
			c.get(path, inside, `If-Range: "0"`).status(200).body(first)
			c.get(path, "Range: bytes=9999999-").status(416)
			c.explanation(path).bodyHas(`"sliced":true`)
		})
		c.row("one purge ends every slice", func(_ *testing.T, c *caddy, path string) {
			o.on(path, servesRanges(first, `"1"`))
			c.get(path).body(first)
			// The same ETag, so that only the purge keeps the old slices out.
			o.on(path, servesRanges(second, `"1"`))
			c.purge(`{"url": "` + c.url(path) + `"}`)
			c.get(path, "Range: bytes=300000-300099").body(second[300000:300100])
			c.get(path).body(second)
		})
		c.row("an origin that ignores ranges is proxied", func(_ *testing.T, c *caddy, path string) {
			o.on(path, fresh(first, "Content-Type: video/mp4", `ETag: "1"`))
			for range 3 {
				c.get(path).status(200).body(first)
			}
		})
	})
}

func TestSlicesSurviveRestartAndKill(t *testing.T) {
	t.Parallel()
	body, o := noise(3, 4*sliceSize), newOrigin(t)
	c := startCaddy(t, o, config{site: "respcache\nreverse_proxy $ORIGIN", cache: "slice 64KiB", store: "disk"})
	o.on("/video", servesRanges(body, `"1"`))
	c.get("/video").body(body)
	c.restart()
	fetches := o.count("/video")
	c.get("/video").hit().body(body)
	c.kill()
	c.start()
	c.get("/video", "Range: bytes=100000-").hit().body(body[100000:])
	o.fetched("/video", fetches)
}
