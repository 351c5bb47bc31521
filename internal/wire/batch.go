package wire

import (
	"encoding/json"

	"github.com/respcache/respcache/purge"
)

// Batch is the JSON body of one purge request.
type Batch struct {
	Body      []byte
	Selectors int
}

type batchBody struct {
	URLs     []string `json:"urls,omitempty"`
	Prefixes []string `json:"prefixes,omitempty"`
	Hosts    []string `json:"hosts,omitempty"`
	Tags     []string `json:"tags,omitempty"`
	All      bool     `json:"all,omitempty"`
	Soft     bool     `json:"soft,omitempty"`
}

// Batches writes req as bodies that ReadBody accepts, each within the limits.
func Batches(req purge.Request) ([]Batch, error) {
	b := batcher{next: batchBody{All: req.All, Soft: req.Soft}}
	for _, u := range req.URLs {
		b.add(&b.next.URLs, u.String())
	}
	for _, u := range req.Prefixes {
		b.add(&b.next.Prefixes, u.String())
	}
	for _, host := range req.Hosts {
		b.add(&b.next.Hosts, host)
	}
	for _, tag := range req.Tags {
		b.add(&b.next.Tags, spellTag(tag))
	}
	b.flush()
	return b.done, b.err
}

type batcher struct {
	next        batchBody
	count, size int
	done        []Batch
	err         error
}

func (b *batcher) add(list *[]string, value string) {
	const room = MaxBytes - 128 // The field names take the rest.
	encoded, err := json.Marshal(value)
	if err != nil {
		b.err = err
	} else if len(value) > MaxSelectorBytes {
		b.err = errLongSelector
	}
	if b.count == MaxSelectors || b.size+len(encoded)+1 > room {
		b.flush()
	}
	*list = append(*list, value)
	b.count++
	b.size += len(encoded) + 1
}

func (b *batcher) flush() {
	body, err := json.Marshal(b.next)
	if err != nil {
		b.err = err
	}
	b.done = append(b.done, Batch{Body: body, Selectors: b.count})
	b.next, b.count, b.size = batchBody{Soft: b.next.Soft}, 0, 0
}
