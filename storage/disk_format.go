package storage

import (
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"hash/crc32"
	"strings"
)

// The files of a disk store, as docs/internals/disk-format.md describes them.
const (
	formatVersion = 1
	entryMagic    = "RSPC"
	markerMagic   = "RSPS"
	headerSize    = 52
	markerSize    = 20
	maxMetaSize   = 4 << 20
	maxRoom       = 2 * maxMetaSize

	lockName      = "respcache.lock"
	markerName    = "respcache.store"
	journalPrefix = "purge.journal"
	clusterPrefix = "purge-cluster"
	ownPrefix     = "rc-"
	entrySuffix   = ".rc"
	spillSuffix   = ".rcm"
	tempSuffix    = ".tmp"
)

var (
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
	le         = binary.LittleEndian

	errMetaSize = errors.New("the metadata is over 4 MiB; send fewer or shorter headers")
	// errCleared marks a sound entry file from before a Clear.
	errCleared = errors.New("the store was cleared")
)

// damage says what is wrong with an entry's file.
type damage string

func (d damage) Error() string { return string(d) }

func checksum(b []byte) uint32 { return crc32.Checksum(b, castagnoli) }

// header starts an entry file. room bytes for the metadata follow, then the body.
type header struct {
	epoch, id        uint64
	size             int64
	room, metaSize   uint32
	metaSum, bodySum uint32
}

// roomFor leaves space for metadata of that size to grow with a 304.
func roomFor(metaSize int) uint32 { return uint32(metaSize + metaSize/8 + 256) }

func (h *header) bodyStart() int64 { return headerSize + int64(h.room) }

// spilled reports whether the metadata outgrew its room and is in a file of its own.
func (h *header) spilled() bool { return h.metaSize > h.room }

// describe makes the header name that encoded metadata.
func (h *header) describe(meta []byte) { h.metaSize, h.metaSum = uint32(len(meta)), checksum(meta) }

// front returns all that precedes the body, with capacity for extra bytes more.
func (h *header) front(meta []byte, extra int) []byte {
	b := append(make([]byte, 0, int(h.bodyStart())+extra), entryMagic...)
	b = le.AppendUint32(b, formatVersion)
	for _, n := range [...]uint64{h.epoch, h.id, uint64(h.size)} {
		b = le.AppendUint64(b, n)
	}
	for _, n := range [...]uint32{h.room, h.metaSize, h.metaSum, h.bodySum} {
		b = le.AppendUint32(b, n)
	}
	b = le.AppendUint32(b, checksum(b))
	if !h.spilled() {
		b = append(b, meta...)
	}
	return b[:h.bodyStart()]
}

func parseHeader(b []byte, fileSize int64) (header, error) {
	if err := checkFrame(b, entryMagic, headerSize); err != nil {
		return header{}, err
	}
	h := header{
		epoch: le.Uint64(b[8:]), id: le.Uint64(b[16:]), size: int64(le.Uint64(b[24:])),
		room: le.Uint32(b[32:]), metaSize: le.Uint32(b[36:]), metaSum: le.Uint32(b[40:]), bodySum: le.Uint32(b[44:]),
	}
	if h.room > maxRoom || h.metaSize > maxMetaSize || h.size < 0 || h.size != fileSize-h.bodyStart() {
		return header{}, damage("its length is wrong")
	}
	return h, nil
}

// parseMeta checks and decodes the metadata of the entry under key. spill is
// the content of its own file, if it has one.
func (h *header) parseMeta(key Key, room, spill []byte) (*Meta, error) {
	encoded, padding := spill, room
	if !h.spilled() {
		encoded, padding = room[:h.metaSize], room[h.metaSize:]
	}
	var stray byte
	for _, b := range padding {
		stray |= b
	}
	if stray != 0 || len(encoded) != int(h.metaSize) || checksum(encoded) != h.metaSum {
		return nil, damage("its metadata fails its checksum")
	}
	meta, err := decodeMeta(encoded)
	if err == nil && (meta.Key != key || meta.ID != h.id || !meta.describes(h.size)) {
		return nil, damage("its metadata is another entry's")
	}
	return meta, err
}

// checkFrame checks size bytes that start with a magic and a version and end in their checksum.
func checkFrame(b []byte, magic string, size int) error {
	switch {
	case len(b) < size || string(b[:4]) != magic:
		return damage("its header is missing")
	case le.Uint32(b[4:]) != formatVersion:
		return damage(fmt.Sprintf("its format version %d is unknown", le.Uint32(b[4:])))
	case le.Uint32(b[size-4:]) != checksum(b[:size-4]):
		return damage("its header fails its checksum")
	}
	return nil
}

func encodeMarker(epoch uint64) []byte {
	b := le.AppendUint64(le.AppendUint32([]byte(markerMagic), formatVersion), epoch)
	return le.AppendUint32(b, checksum(b))
}

func parseMarker(b []byte) (epoch uint64, err error) {
	if err := checkFrame(b, markerMagic, markerSize); err != nil {
		return 0, err
	}
	return le.Uint64(b[8:]), nil
}

func shardName(shard int) string { return ownPrefix + hex.EncodeToString([]byte{byte(shard)}) }

func fileName(key Key, suffix string) string {
	b := append(make([]byte, 0, 80), ownPrefix...)
	b = append(hex.AppendEncode(b, key[:1]), '/')
	return string(append(hex.AppendEncode(b, key[:]), suffix...))
}

// parseName fills id from a name made of prefix, id in lower-case hex, and
// suffix. A file with any other name is not the store's.
func parseName(id []byte, name, prefix, suffix string) bool {
	name, hasPrefix := strings.CutPrefix(name, prefix)
	name, hasSuffix := strings.CutSuffix(name, suffix)
	if !hasPrefix || !hasSuffix || len(name) != 2*len(id) || strings.ContainsAny(name, "ABCDEF") {
		return false
	}
	_, err := hex.Decode(id, []byte(name))
	return err == nil
}
