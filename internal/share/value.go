package share

import (
	"encoding/binary"
	"errors"
	"hash/crc32"

	"github.com/klauspost/compress/zstd"

	"github.com/respcache/respcache/internal/remote"
	"github.com/respcache/respcache/storage"
)

// docs/internals/shared-entries.md describes the format.
const (
	magic     = "RCE\x01"
	headerLen = len(magic) + 4
	// maxMetaSize bounds an entry's headers, tags and URL.
	maxMetaSize = 1 << 20
)

var (
	errValue   = errors.New("a shared entry is damaged, too large or in another format")
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

// codec turns entries into values and back.
type codec struct {
	encoder *zstd.Encoder
	decoder *zstd.Decoder
	maxBody int64
}

func newCodec(maxBody int64) (codec, error) {
	encoder, errEncoder := zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithEncoderConcurrency(2),
		zstd.WithWindowSize(1<<20), zstd.WithEncoderCRC(false))
	decoder, errDecoder := zstd.NewReader(nil, zstd.WithDecoderMaxMemory(uint64(maxBody)+maxMetaSize))
	return codec{encoder, decoder, maxBody}, errors.Join(errEncoder, errDecoder)
}

// encode returns nil if the metadata is too large.
func (c codec) encode(e remote.Entry) []byte {
	var plain []byte
	for _, part := range [][]byte{[]byte(e.Position), storage.EncodeMeta(nil, e.Meta)} {
		plain = append(binary.AppendUvarint(plain, uint64(len(part))), part...)
	}
	if len(plain) > maxMetaSize {
		return nil
	}
	value := c.encoder.EncodeAll(append(plain, e.Body...), []byte(magic+"\x00\x00\x00\x00"))
	binary.BigEndian.PutUint32(value[len(magic):], crc32.Checksum(value[headerLen:], castagnoli))
	return value
}

func (c codec) decode(value []byte) (remote.Entry, error) {
	if len(value) < headerLen || string(value[:len(magic)]) != magic ||
		binary.BigEndian.Uint32(value[len(magic):]) != crc32.Checksum(value[headerLen:], castagnoli) {
		return remote.Entry{}, errValue
	}
	rest, err := c.decoder.DecodeAll(value[headerLen:], nil)
	if err != nil {
		return remote.Entry{}, errValue
	}
	var parts [2][]byte
	for i := range parts {
		size, n := binary.Uvarint(rest)
		if n <= 0 || size > uint64(len(rest)-n) {
			return remote.Entry{}, errValue
		}
		parts[i], rest = rest[n:][:size], rest[n:][size:]
	}
	meta, err := storage.DecodeMeta(parts[1])
	if err != nil || meta.Size != int64(len(rest)) || meta.Size > c.maxBody || meta.Status < 200 || meta.Status > 999 {
		return remote.Entry{}, errValue
	}
	return remote.Entry{Position: string(parts[0]), Meta: meta, Body: rest}, nil
}
