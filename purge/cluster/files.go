package cluster

import (
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"os"
	"path/filepath"
	"strconv"
	"strings"
)

// A node keeps two files in each disk store. Both are a header that carries the
// format's version, then lines that each start with their CRC-32.
const (
	positionFile   = "purge-cluster-position"
	positionHeader = "respcache cluster position 1\n"
	outboxFile     = "purge-cluster-outbox"
	outboxHeader   = "respcache cluster outbox 1\n"

	maxFileBytes = 2 * maxOutboxBytes
)

var errDamaged = errors.New("the file is damaged, or a newer version wrote it")

func checksum(line string) string { return fmt.Sprintf("%08x", crc32.ChecksumIEEE([]byte(line))) }

func encodeFile(header string, lines ...string) []byte {
	data := []byte(header)
	for _, line := range lines {
		data = fmt.Appendf(data, "%s %s\n", checksum(line), line)
	}
	return data
}

func decodeFile(header, data string) ([]string, error) {
	body, ok := strings.CutPrefix(data, header)
	if !ok || !strings.HasSuffix(body, "\n") {
		return nil, errDamaged
	}
	var lines []string
	for text := range strings.SplitSeq(body[:len(body)-1], "\n") {
		sum, line, _ := strings.Cut(text, " ")
		if sum != checksum(line) {
			return nil, errDamaged
		}
		lines = append(lines, line)
	}
	return lines, nil
}

func encodePosition(p position) []byte {
	return encodeFile(positionHeader, fmt.Sprintf("%s %s %s %d %s", p.epoch, p.term, p.id, p.seq, p.link))
}

func decodePosition(data string) (position, error) {
	lines, err := decodeFile(positionHeader, data)
	if err != nil {
		return position{}, err
	}
	words := strings.Fields(lines[0])
	if len(lines) != 1 || len(words) != 5 || !isStreamID(words[2]) {
		return position{}, errDamaged
	}
	seq, err := strconv.ParseInt(words[3], 10, 64)
	if err != nil || seq < 0 {
		return position{}, errDamaged
	}
	return position{epoch: words[0], term: words[1], id: words[2], seq: seq, link: words[4]}, nil
}

func isStreamID(id string) bool {
	millis, seq, _ := strings.Cut(id, "-")
	_, errMillis := strconv.ParseUint(millis, 10, 64)
	_, errSeq := strconv.ParseUint(seq, 10, 64)
	return errMillis == nil && errSeq == nil
}

func decodeOutbox(data string) ([]string, error) {
	lines, err := decodeFile(outboxHeader, data)
	if err != nil {
		return nil, err
	}
	for _, line := range lines {
		if _, err := decodePurge(line); err != nil {
			return nil, err
		}
	}
	return lines, nil
}

func readFile[T any](path string, decode func(string) (T, error)) (T, error) {
	var zero T
	f, err := os.Open(path)
	if err != nil {
		return zero, err
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, maxFileBytes+1))
	if err != nil {
		return zero, err
	}
	if len(data) > maxFileBytes {
		return zero, fmt.Errorf("%s: %w", path, errDamaged)
	}
	value, err := decode(string(data))
	if err != nil {
		return zero, fmt.Errorf("%s: %w", path, err)
	}
	return value, nil
}

func writeFile(path string, flag int, data []byte) error {
	f, err := os.OpenFile(path, os.O_WRONLY|flag, 0o600)
	if err != nil {
		return err
	}
	_, err = f.Write(data)
	return errors.Join(err, f.Sync(), f.Close())
}

// replaceFile leaves the old content or the new, whenever the power fails.
func replaceFile(path string, data []byte) error {
	temp := path + ".tmp"
	if err := writeFile(temp, os.O_CREATE|os.O_TRUNC, data); err != nil {
		return err
	}
	if err := os.Rename(temp, path); err != nil {
		return err
	}
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	_ = dir.Sync() // Windows and some file systems cannot sync a directory.
	return dir.Close()
}
