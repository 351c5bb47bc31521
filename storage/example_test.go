package storage_test

import (
	"io"
	"log"
	"os"
	"time"

	"github.com/respcache/respcache/storage"
)

func Example() {
	store := storage.NewMemory(storage.MemoryOptions{MaxSize: 16 << 20})
	defer store.Close()

	meta := &storage.Meta{Key: storage.Key{1}, ID: 1, Size: 5, Status: 200, Discard: time.Now().Add(time.Hour).UnixNano()}
	w, err := store.Create(meta)
	if err != nil {
		log.Print(err)
		return
	}
	if _, err := io.WriteString(w, "hello"); err != nil {
		w.Abort()
	} else if err := w.Commit(meta); err != nil {
		log.Print(err)
	}

	if found, body, err := store.Get(meta.Key); err == nil {
		defer body.Close()
		if err := body.Send(os.Stdout, 0, found.Size, false); err != nil {
			log.Print(err)
		}
	}
	// Output: hello
}
