package wire

import (
	"encoding/binary"
	"strings"
	"testing"
	"unicode/utf16"
)

func toUTF16(order binary.AppendByteOrder, text string) string {
	var out []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		out = order.AppendUint16(out, unit)
	}
	return string(out)
}

// savedForms returns text as editors and shells save it.
func savedForms(text string) map[string]string {
	crlf := strings.ReplaceAll(text, "\n", "\r\n")
	return map[string]string{
		"UTF-8":               text,
		"UTF-8 with BOM":      "\ufeff" + text,
		"CRLF":                crlf,
		"CR":                  strings.ReplaceAll(text, "\n", "\r"),
		"Ctrl-Z":              crlf + "\x1a",
		"blank lines":         "\n \n" + strings.ReplaceAll(text, "\n", " \t\n\n  "),
		"no-break space":      "\u00a0" + text + "\u00a0",
		"UTF-16LE with BOM":   toUTF16(binary.LittleEndian, "\ufeff"+crlf),
		"UTF-16BE with BOM":   toUTF16(binary.BigEndian, "\ufeff"+text),
		"UTF-16LE, with none": toUTF16(binary.LittleEndian, crlf),
		"UTF-16BE, with none": toUTF16(binary.BigEndian, text),
	}
}

func wantError(t *testing.T, err error, status int, part string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), part) || Status(err) != status {
		t.Errorf("got error %v, want status %d and a message with %q", err, status, part)
	}
}

func TestUndecodableTextNamesTheCause(t *testing.T) {
	for _, tc := range []struct{ data, want string }{
		{"a.test/\na.test/caf\xe9\n", "line 2 has the byte 0xE9"},
		{"\xff\xfe\x00\x00a\x00\x00\x00", "UTF-32"},
		{"\xff\xfea\x00b", "cut short"},
		{"\xff\xfea\x00\x00\xd8b\x00", "line 1: a character was lost"},
		{"a.test/caf\ufffd", "a character was lost"},
		{"a\x00\x00\x00b\x00\x00\x00", "NUL"},
	} {
		_, err := decode([]byte(tc.data))
		wantError(t, err, 400, tc.want)
	}
}

func TestClipKeepsCharactersWhole(t *testing.T) {
	if got := Clip("café au lait", 4); got != "caf..." {
		t.Errorf("got %q", got)
	}
}
