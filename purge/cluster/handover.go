package cluster

import (
	"runtime"
	"sync"
	"sync/atomic"
	"weak"

	"github.com/respcache/respcache/purge"
)

// handover is what the successive nodes of one table share, so that a change of
// options loses no unsent purge and no cache, even without a disk store. It has one
// node or none: Join sets the node, holding joining, and Node.Close clears it.
type handover struct {
	joining      sync.Mutex
	node         atomic.Pointer[Node]     // nil between nodes
	lastPosition atomic.Pointer[position] // where the last node stopped
	outbox       *outbox
}

var handovers = struct {
	sync.Mutex
	byTable map[weak.Pointer[purge.Table]]*handover
}{byTable: map[weak.Pointer[purge.Table]]*handover{}}

func handoverOf(table *purge.Table) *handover {
	key := weak.Make(table)
	handovers.Lock()
	defer handovers.Unlock()
	s := handovers.byTable[key]
	if s == nil {
		s = &handover{outbox: newOutbox()}
		handovers.byTable[key] = s
		runtime.AddCleanup(table, dropHandover, key)
	}
	return s
}

func dropHandover(key weak.Pointer[purge.Table]) {
	handovers.Lock()
	defer handovers.Unlock()
	delete(handovers.byTable, key)
}
