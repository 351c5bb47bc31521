package cache_test

import (
	"context"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"

	"github.com/respcache/respcache/cache"
	"github.com/respcache/respcache/purge"
	"github.com/respcache/respcache/storage"
)

func ExampleCache_Handler() {
	store := storage.NewMemory(storage.MemoryOptions{MaxSize: 64 << 20})
	defer store.Close()
	table := purge.NewTable(purge.Options{})
	defer table.Close()
	if err := table.Attach(store); err != nil {
		log.Print(err)
	}
	shared := cache.NewShared(table)
	c, err := cache.New(cache.Options{Store: store, Shared: shared})
	if err != nil {
		log.Print(err)
		return
	}
	defer c.Close()

	site := c.Handler(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Cache-Control", "max-age=60")
		w.Header().Set("Cache-Tag", "news")
		fmt.Fprintln(w, "today's news")
	}))
	get := func() {
		w := httptest.NewRecorder()
		site.ServeHTTP(w, httptest.NewRequestWithContext(context.Background(), http.MethodGet, "/news", nil))
		fmt.Println(w.Header().Get("X-Cache"))
	}

	get()
	get()
	if _, err := shared.Purge(context.Background(), purge.Request{Tags: []string{"news"}}); err != nil {
		log.Print(err)
	}
	get()
	// Output:
	// MISS
	// HIT
	// MISS
}
