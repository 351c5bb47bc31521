package storage

import (
	"encoding/binary"
	"time"
)

// appendMeta encodes m as docs/internals/disk-format.md describes. Any change to the
// encoding needs a new formatVersion.
func appendMeta(b []byte, m *Meta) []byte {
	b = append(b, m.Key[:]...)
	b = append(b, m.Variant[:]...)
	for _, n := range [...]uint64{m.ID, m.Generation, uint64(m.Flags)} {
		b = binary.AppendUvarint(b, n)
	}
	for _, n := range [...]int64{
		m.Size, int64(m.Status), m.SoftPurged, m.Modified, m.Received, m.Born,
		int64(m.Lifetime), int64(m.WhileRevalidate), int64(m.IfError), m.Discard,
	} {
		b = binary.AppendVarint(b, n)
	}
	for _, s := range [...]string{m.Host, m.Path, m.Query, m.ForwardedHost, m.Coding, m.ETag} {
		b = appendString(b, s)
	}
	for _, list := range [...][]string{m.Tags, m.Groups, m.Vary} {
		b = appendList(b, list)
	}
	b = binary.AppendUvarint(b, uint64(len(m.Header)))
	for _, f := range m.Header {
		b = appendList(appendString(append(b, byte(f.Op)), f.Name), f.Values)
	}
	return b
}

func appendString(b []byte, s string) []byte {
	return append(binary.AppendUvarint(b, uint64(len(s))), s...)
}

func appendList(b []byte, list []string) []byte {
	b = binary.AppendUvarint(b, uint64(len(list)))
	for _, s := range list {
		b = appendString(b, s)
	}
	return b
}

// decodeMeta reverses appendMeta. The result does not refer to b.
func decodeMeta(b []byte) (*Meta, error) {
	d := decoder{raw: b, text: string(b)}
	m := new(Meta)
	copy(m.Key[:], d.take(len(m.Key)))
	copy(m.Variant[:], d.take(len(m.Variant)))
	m.ID, m.Generation, m.Flags = d.uint(), d.uint(), uint32(d.uint())
	m.Size, m.Status = d.int(), int(d.int())
	m.SoftPurged, m.Modified, m.Received, m.Born = d.int(), d.int(), d.int(), d.int()
	m.Lifetime, m.WhileRevalidate, m.IfError = time.Duration(d.int()), time.Duration(d.int()), time.Duration(d.int())
	m.Discard = d.int()
	m.Host, m.Path, m.Query, m.ForwardedHost = d.string(), d.string(), d.string(), d.string()
	m.Coding, m.ETag = d.string(), d.string()
	m.Tags, m.Groups, m.Vary = d.list(), d.list(), d.list()
	if n := d.count(); n > 0 {
		m.Header = make([]Field, n)
	}
	for i := range m.Header {
		op := d.uint()
		d.bad = d.bad || op > uint64(Remove)
		m.Header[i] = Field{Op: Op(op), Name: d.string(), Values: d.list()}
	}
	if d.bad || d.at != len(b) {
		return nil, damage("its metadata is malformed")
	}
	return m, nil
}

// decoder reads values in turn. After a fault it yields zero values.
type decoder struct {
	raw  []byte
	text string // raw again, so that all strings share one allocation
	at   int
	bad  bool
}

func (d *decoder) take(n int) string {
	if d.bad || n > len(d.text)-d.at {
		d.bad = true
		return ""
	}
	d.at += n
	return d.text[d.at-n : d.at]
}

func (d *decoder) uint() uint64 {
	v, n := binary.Uvarint(d.raw[d.at:])
	if d.bad || n <= 0 {
		d.bad = true
		return 0
	}
	d.at += n
	return v
}

func (d *decoder) int() int64 {
	zigzag := d.uint()
	return int64(zigzag>>1) ^ -int64(zigzag&1)
}

// count reads a number of things that each take at least a byte.
func (d *decoder) count() int {
	n := d.uint()
	if n > uint64(len(d.raw)-d.at) {
		d.bad = true
		return 0
	}
	return int(n)
}

func (d *decoder) string() string { return d.take(d.count()) }

func (d *decoder) list() []string {
	n := d.count()
	if n == 0 {
		return nil
	}
	list := make([]string, n)
	for i := range list {
		list[i] = d.string()
	}
	return list
}
