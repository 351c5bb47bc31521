package process

import "github.com/respcache/respcache/storage"

// bytesInRAM adds up the memory stores and the disk stores' hot tiers. It gives
// up rather than wait for a config that is starting.
func (p *State) bytesInRAM() (total int64, ok bool) {
	if !p.mu.TryLock() {
		return 0, false
	}
	defer p.mu.Unlock()
	for _, o := range p.open {
		switch store := o.store.(type) {
		case *storage.Memory:
			total += store.Stats().Bytes
		case *storage.Disk:
			total += store.HotBytes()
		}
	}
	return total, true
}
