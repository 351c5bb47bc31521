package purge_test

import (
	"context"
	"fmt"

	"github.com/respcache/respcache/purge"
	"github.com/respcache/respcache/storage"
)

// A purge that arrives during a fetch covers its response.
func Example() {
	table := purge.NewTable(purge.Options{})

	pin := table.Pin() // before asking the origin
	defer pin.Release()

	blog, _ := purge.ParseURL("https://Example.com/blog/")
	if _, err := table.Purge(context.Background(), purge.Request{Prefixes: []purge.URL{blog}}); err != nil {
		fmt.Println(err)
	}

	for _, path := range []string{"/blog/hello", "/blogger"} {
		entry := &storage.Meta{Host: "example.com", Path: path, Generation: pin.Generation()}
		fmt.Println(path, table.Check(entry).Purged)
	}
	// Output:
	// /blog/hello true
	// /blogger false
}
