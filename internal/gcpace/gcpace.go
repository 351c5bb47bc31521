// Package gcpace paces Go's collector by the part of the heap that is not cache.
//
// By default garbage may grow to the size of the live heap. That doubles a full
// store, and has a small heap collected far more often than it needs.
package gcpace

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"sync"
)

const (
	minGarbage = 16 << 20 // bytes that any heap may gather
	cacheShare = 8        // the cache adds this fraction, so that marking it stays a bounded share of the work
	maxPercent = 400
)

var once sync.Once

// Start sets the collector's percentage after each collection from now on,
// unless the user has set GOGC. cached returns the bytes that stores hold in
// RAM, or false to leave the pace as it is; it must not block. Only the first
// call counts.
func Start(cached func() (int64, bool)) {
	once.Do(func() {
		if os.Getenv("GOGC") == "" && read("/gc/gogc:percent") == 100 {
			pace(cached)
		}
	})
}

func pace(cached func() (int64, bool)) {
	if n, ok := cached(); ok {
		roots := read("/gc/scan/stack:bytes") + read("/gc/scan/globals:bytes")
		debug.SetGCPercent(percent(read("/gc/heap/live:bytes")+roots, n))
	}
	// The next collection finds this object unreachable.
	runtime.AddCleanup(new(*byte), pace, cached)
}

// percent is the GOGC for that many live bytes, of which some are cache.
func percent(live, cached int64) int {
	cached = min(cached, live)
	garbage := max(live-cached, minGarbage) + cached/cacheShare
	return int(min(100*garbage/max(live, 1), maxPercent))
}

func read(name string) int64 {
	sample := []metrics.Sample{{Name: name}}
	metrics.Read(sample)
	return int64(sample[0].Value.Uint64())
}
