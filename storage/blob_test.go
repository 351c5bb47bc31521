package storage

import "testing"

func TestRAMFilesAreBounded(t *testing.T) {
	set := blobSet{blobs: map[*blob]struct{}{}}
	large, small := &blob{size: maxMoved}, &blob{size: 1}
	if !set.add(large) || set.add(small) {
		t.Fatal("the set must take maxMoved bytes and no more")
	}
	if set.remove(large); !set.add(small) {
		t.Error("removing a blob made no room")
	}
}
