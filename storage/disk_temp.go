package storage

import (
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync"
)

// tempSet names the temp files in use. Any other is an orphan.
type tempSet struct {
	mu    sync.Mutex
	names map[string]bool
}

func (s *tempSet) add() string {
	name := fmt.Sprintf("%s%016x%s", ownPrefix, rand.Uint64(), tempSuffix)
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.names == nil {
		s.names = map[string]bool{}
	}
	s.names[name] = true
	return name
}

func (s *tempSet) remove(name string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.names, name)
}

func (s *tempSet) orphan(name string) bool {
	var id [8]byte
	s.mu.Lock()
	defer s.mu.Unlock()
	return parseName(id[:], name, ownPrefix, tempSuffix) && !s.names[name]
}

// createTemp makes a temp file, which ends in publishTemp or discardTemp.
func (d *Disk) createTemp(ep *dirEpoch) (*os.File, string, error) {
	name := d.temps.add()
	f, err := ep.dir.open(name, os.O_RDWR|os.O_CREATE|os.O_EXCL)
	if err != nil {
		d.temps.remove(name)
		return nil, "", d.noteFull(err)
	}
	return f, name, nil
}

// publishTemp gives a temp file its name. If that fails the caller discards it.
func (d *Disk) publishTemp(ep *dirEpoch, name string, key Key, suffix string) error {
	err := ep.dir.publish(name, key, suffix)
	if err == nil {
		d.temps.remove(name)
	}
	return d.noteFull(err)
}

// discardTemp deletes a temp file, or else leaves it to be swept as an orphan.
func (d *Disk) discardTemp(ep *dirEpoch, name string) {
	if err := ep.dir.remove(name); errors.Is(err, fs.ErrClosed) {
		_ = os.Remove(filepath.Join(d.path, name))
	}
	d.temps.remove(name)
}

// spill stores metadata that outgrew its room, and returns what its file
// costs. It counts only once the entry's header has its checksum. The caller
// holds the shard's lock.
func (d *Disk) spill(ep *dirEpoch, key Key, meta []byte) (int64, error) {
	f, name, err := d.createTemp(ep)
	if err != nil {
		return 0, err
	}
	if err = errors.Join(d.noteFull(ep.dir.writeAt(f, meta, 0)), f.Close()); err == nil {
		err = d.publishTemp(ep, name, key, spillSuffix)
	}
	if err != nil {
		d.discardTemp(ep, name)
		return 0, err
	}
	return ep.dir.cost(fileName(key, spillSuffix)), nil
}
