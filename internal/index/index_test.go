package index

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"
)

// The model is a list of items from least to most recently used.
func TestIndexAgainstAList(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	x := New[int]()
	var model []Item[int]
	for step := range 6000 {
		key := Key{0: byte(random.IntN(2) * 255), 1: []byte{0, 1, 2, 3, 90, 128, 129, 200, 254, 255}[random.IntN(10)], 20: byte(1 + random.IntN(15))}
		at := slices.IndexFunc(model, func(item Item[int]) bool { return item.Key == key })
		var want, got Item[int]
		if at >= 0 {
			want = model[at]
			model = slices.Delete(model, at, at+1)
		}
		// Phases of growth and decay make the shards resize both ways.
		switch op := random.IntN(20); {
		case op < 5:
			if got, _, _ = x.Use(key); at >= 0 {
				model = append(model, want)
			}
		case (op < 19) == (step/1000%2 == 0):
			item := Item[int]{Key: key, ID: 1, Value: step}
			got, _ = x.Put(item)
			model = append(model, item)
		default:
			got, _ = x.Remove(key, 1)
		}
		if got != want {
			t.Fatalf("step %d: got %v, want %v", step, got, want)
		}
		if victim, ok := x.Victim(); ok != (len(model) > 0) || ok && victim != model[0] {
			t.Fatalf("step %d: the victim is %v", step, victim)
		}
		if step%100 == 0 {
			checkOrder(t, x, model)
		}
	}
}

func checkOrder(t *testing.T, x *Index[int], model []Item[int]) {
	t.Helper()
	var got, want []Key
	for _, item := range model {
		want = append(want, item.Key)
	}
	slices.SortFunc(want, func(a, b Key) int { return bytes.Compare(a[:], b[:]) })
	for shard := range Shards {
		x.Walk(shard, Key{}, func(key Key) bool { got = append(got, key); return true })
	}
	if !slices.Equal(got, want) {
		t.Fatalf("walked %d keys, not these %d in order", len(got), len(want))
	}
}

func TestTinyLFUNamesEveryItemInTheEnd(t *testing.T) {
	x := New[int]()
	x.SetPolicy(true, 100*weightUnit)
	for n := range 200 { // twice the capacity, so that otter drops keys itself
		x.Put(Item[int]{Key: Key{byte(n)}, Cost: weightUnit})
	}
	for range 200 {
		victim, ok := x.Victim()
		if _, removed := x.Remove(victim.Key, 0); !ok || !removed {
			t.Fatal("an item was never named")
		}
	}
	if lfu := x.lfu.Load(); len(lfu.dropped) != 0 || lfu.keys.EstimatedSize() != 0 {
		t.Error("the policy remembers keys that are gone")
	}
}
