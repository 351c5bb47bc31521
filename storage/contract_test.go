package storage_test

import (
	"testing"

	"github.com/respcache/respcache/storage"
	"github.com/respcache/respcache/storage/storagetest"
)

func TestContract(t *testing.T) {
	for _, eviction := range []storage.Eviction{storage.LRU, storage.TinyLFU} {
		t.Run("memory/"+string(eviction), func(t *testing.T) {
			t.Parallel()
			storagetest.Run(t, func(t *testing.T, maxSize int64) storage.Storage {
				store := storage.NewMemory(storage.MemoryOptions{MaxSize: maxSize, Eviction: eviction})
				t.Cleanup(func() { store.Close() })
				return store
			})
		})
	}
	for name, opts := range map[string]storage.DiskOptions{
		"disk/lru":     {},
		"disk/hot":     {Memory: 3 << 20},
		"disk/tinylfu": {Memory: 1 << 20, Eviction: storage.TinyLFU},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			storagetest.Run(t, func(t *testing.T, maxSize int64) storage.Storage {
				opts.MaxSize = maxSize
				store, err := storage.OpenDisk(t.TempDir(), opts)
				if err != nil {
					t.Fatal(err)
				}
				t.Cleanup(func() {
					if faults, err := store.Stats().Errors, store.Close(); faults != 0 || err != nil {
						t.Errorf("the store met %d faults, and Close gave %v", faults, err)
					}
				})
				return store
			})
		})
	}
}
