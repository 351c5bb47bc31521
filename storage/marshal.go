package storage

// EncodeMeta appends m to b as a disk entry of format 1 holds it.
func EncodeMeta(b []byte, m *Meta) []byte { return appendMeta(b, m) }

// DecodeMeta reverses EncodeMeta. The result does not refer to b.
func DecodeMeta(b []byte) (*Meta, error) { return decodeMeta(b) }
