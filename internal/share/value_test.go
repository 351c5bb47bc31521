package share

import (
	"bytes"
	"os"
	"reflect"
	"testing"

	"github.com/respcache/respcache/internal/remote"
	"github.com/respcache/respcache/storage"
)

func example() remote.Entry {
	return remote.Entry{Position: "epoch term 7 link", Body: []byte("hello"), Meta: &storage.Meta{
		Key: storage.Key{1}, ID: 2, Size: 5, Host: "example.com", Path: "/a", Tags: []string{"t"}, Status: 200,
		Header: []storage.Field{{Name: "Etag", Values: []string{`"x"`}}}, Received: 3, Born: 4, Lifetime: 5, Discard: 6,
	}}
}

func fixture(t testing.TB) (codec, []byte) {
	t.Helper()
	c, err := newCodec(1 << 10)
	if err != nil {
		t.Fatal(err)
	}
	value, err := os.ReadFile("testdata/v1.value")
	if err != nil {
		t.Fatal(err)
	}
	return c, value
}

func TestFormat1(t *testing.T) {
	c, stored := fixture(t)
	for _, value := range [][]byte{stored, c.encode(example())} {
		if got, err := c.decode(value); err != nil || !reflect.DeepEqual(got, example()) {
			t.Errorf("got %+v, %v", got, err)
		}
	}
	for i := range stored {
		changed := bytes.Clone(stored)
		changed[i]++
		for _, value := range [][]byte{changed, stored[:i]} {
			if _, err := c.decode(value); err == nil {
				t.Errorf("damage at byte %d went unnoticed", i)
			}
		}
	}
}

func FuzzDecode(f *testing.F) {
	c, value := fixture(f)
	f.Add(value)
	f.Fuzz(func(t *testing.T, value []byte) {
		if e, err := c.decode(value); err == nil && int64(len(e.Body)) != e.Meta.Size {
			t.Errorf("%d bytes for a size of %d", len(e.Body), e.Meta.Size)
		}
	})
}
