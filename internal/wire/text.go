package wire

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

// decode returns a file's text, with LF line ends. It reads UTF-8 and UTF-16,
// with or without a byte-order mark, and guesses at no code page.
func decode(data []byte) (string, error) {
	var text string
	switch {
	case bytes.HasPrefix(data, []byte("\xff\xfe\x00\x00")), bytes.HasPrefix(data, []byte("\x00\x00\xfe\xff")):
		return "", errors.New("the text is UTF-32; save it as UTF-8")
	case utf16Order(data) == nil:
		text = string(data)
	case len(data)%2 != 0:
		return "", errors.New("the text looks like UTF-16 but is cut short or mixed with other bytes; save it as UTF-8")
	default:
		order, units := utf16Order(data), make([]uint16, len(data)/2)
		for i := range units {
			units[i] = order.Uint16(data[2*i:])
		}
		text = string(utf16.Decode(units))
	}
	text = strings.ReplaceAll(strings.ReplaceAll(text, "\r\n", "\n"), "\r", "\n")
	for i, r := range text {
		if r != 0 && r != utf8.RuneError {
			continue
		}
		line := 1 + strings.Count(text[:i], "\n")
		switch {
		case r == 0:
			return "", fmt.Errorf("line %d has a NUL byte, so this is not plain text, or it mixes encodings; save it as UTF-8 text", line)
		case strings.HasPrefix(text[i:], string(utf8.RuneError)):
			return "", fmt.Errorf("line %d: %w", line, errLostCharacter)
		default:
			return "", fmt.Errorf("line %d has the byte 0x%02X, which is not UTF-8: the encoding is probably a legacy code page such as Windows-1252; save it as UTF-8", line, text[i])
		}
	}
	// DOS tools end a file with Ctrl-Z.
	return strings.TrimSuffix(strings.TrimLeft(text, "\ufeff"), "\x1a"), nil
}

var errLostCharacter = errors.New("a character was lost in a change of encoding (U+FFFD stands for it); type it again, or percent-encode it")

// utf16Order returns the byte order of UTF-16 text, or nil for anything else.
// Without a mark it goes by ASCII, of which URLs and JSON largely consist: each
// such character has a NUL byte on the same side.
func utf16Order(data []byte) binary.ByteOrder {
	var nuls [2]int
	for i, b := range data {
		if b == 0 {
			nuls[i%2]++
		}
	}
	switch {
	case bytes.HasPrefix(data, []byte("\xff\xfe")):
		return binary.LittleEndian
	case bytes.HasPrefix(data, []byte("\xfe\xff")):
		return binary.BigEndian
	case nuls[1] > len(data)/16 && nuls[1] > 4*nuls[0]:
		return binary.LittleEndian
	case nuls[0] > len(data)/16 && nuls[0] > 4*nuls[1]:
		return binary.BigEndian
	}
	return nil
}

// trim removes the spaces and invisible marks that copying leaves around a value.
func trim(s string) string {
	return strings.TrimFunc(s, func(r rune) bool {
		return unicode.IsSpace(r) || r == '\ufeff' || r == '\u200b' || r == '\u200e' || r == '\u200f' || r == '\u2060'
	})
}
