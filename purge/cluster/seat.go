package cluster

import (
	"runtime"
	"sync"
	"sync/atomic"
	"weak"

	"github.com/respcache/respcache/purge"
)

// seat is what the successive nodes of one table share, so that a change of
// options loses no unsent purge and no cache, even without a disk store.
type seat struct {
	joining sync.Mutex
	node    atomic.Pointer[Node]     // nil between nodes
	left    atomic.Pointer[position] // where the last node stopped
	outbox  *outbox
}

var seats = struct {
	sync.Mutex
	byTable map[weak.Pointer[purge.Table]]*seat
}{byTable: map[weak.Pointer[purge.Table]]*seat{}}

func seatOf(table *purge.Table) *seat {
	key := weak.Make(table)
	seats.Lock()
	defer seats.Unlock()
	s := seats.byTable[key]
	if s == nil {
		s = &seat{outbox: newOutbox()}
		seats.byTable[key] = s
		runtime.AddCleanup(table, dropSeat, key)
	}
	return s
}

func dropSeat(key weak.Pointer[purge.Table]) {
	seats.Lock()
	defer seats.Unlock()
	delete(seats.byTable, key)
}
