package main

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"net/http"
	"sync"
	"time"
)

// viewers all watch the same 8 MiB from the middle of a video.
var viewers = scenario{
	name: "viewers", title: "50 viewers of 8 MiB of a video",
	config: sliced, origin: serveVideo,
	goal: func(ours, nginx result) bool { return ours.bytes <= nginx.bytes },
	clients: func(t *trial) error {
		const from, to = 16 << 20, 24 << 20
		t.crowd(50, 12*time.Second, 17*time.Second, func() visit {
			return visit{
				path: "/video", header: http.Header{"Range": {fmt.Sprintf("bytes=%d-%d", from, to-1)}},
				right: func(body []byte) bool { return bytes.Equal(body, video()[from:to]) },
			}
		})
		return nil
	},
}

// download reads a whole video once, at a moment when the other scenarios are quiet.
var download = scenario{
	name: "download", title: "A cold download of 32 MiB",
	config: sliced, origin: serveVideo,
	goal: func(ours, nginx result) bool { return 2*ours.p99() <= nginx.p99() },
	clients: func(t *trial) error {
		t.crowd(1, 20*time.Second, 20*time.Second, func() visit {
			return visit{path: "/video", right: func(body []byte) bool { return bytes.Equal(body, video()) }}
		})
		return nil
	},
}

var sliced = config{
	respcache: "slice 1MiB",
	nginx: `slice 1m;
		proxy_cache_key $uri$slice_range;
		proxy_set_header Range $slice_range;
		proxy_set_header Connection "";`,
}

var video = sync.OnceValue(func() []byte {
	body := make([]byte, 32<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(body) // never fails
	return body
})

// serveVideo is an origin 20 ms away.
func serveVideo(_ *trial, w http.ResponseWriter, r *http.Request) {
	sleep(r.Context(), 20*time.Millisecond)
	w.Header().Set("Cache-Control", "public, max-age=3600")
	w.Header().Set("Content-Type", "video/mp4")
	w.Header().Set("ETag", `"1"`)
	http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(video()))
}
