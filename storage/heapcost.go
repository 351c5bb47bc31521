package storage

import (
	"slices"
	"sync"
)

// The allocator rounds objects up to size classes, and those over largestClass to pages.
const (
	largestClass = 32 << 10
	heapPage     = 8 << 10
)

// sizeClasses are learnt from the allocator, which shows them as spare capacity.
var sizeClasses = sync.OnceValue(func() (classes []int64) {
	for size := 0; size < largestClass; {
		size = cap(slices.Grow([]byte(nil), max(size+1, 64)))
		classes = append(classes, int64(size))
	}
	return classes
})

// heapCost is what the allocator spends on n bytes that hold no pointers, or on
// any object of up to 512.
func heapCost(n int64) int64 {
	switch {
	case n <= 64:
		return (n + 15) &^ 15
	case n > largestClass:
		return (n + heapPage - 1) &^ (heapPage - 1)
	}
	i, _ := slices.BinarySearch(sizeClasses(), n)
	return sizeClasses()[i]
}
