package storagetest_test

import (
	"testing"

	"github.com/respcache/respcache/storage"
	"github.com/respcache/respcache/storage/storagetest"
)

// A store's own package runs the suite from one of its tests.
func ExampleRun() {
	testContract := func(t *testing.T) {
		storagetest.Run(t, func(t *testing.T, maxSize int64) storage.Storage {
			store := storage.NewMemory(storage.MemoryOptions{MaxSize: maxSize})
			t.Cleanup(func() { store.Close() })
			return store
		})
	}
	_ = testContract
}
