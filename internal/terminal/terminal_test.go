package terminal

import (
	"encoding/json"
	"strconv"
	"strings"
	"testing"
)

const hostile = "é\x1b[2J\r\n\t\u009b\u202e\x7f\U000e0001"

func TestTableAlignsAndDisarms(t *testing.T) {
	got := Table([][]string{{"TAG", "URL"}, {"é\x1b", hostile + "\x9b"}, {"", ""}})
	want := "TAG    URL\n" + `é\x1b  é\x1b[2J\r\n\t\u009b\u202e\x7f\U000e0001\x9b` + "\n\n"
	if got != want {
		t.Errorf("got\n%s\nwant\n%s", got, want)
	}
}

func TestSafeJSONKeepsTheValue(t *testing.T) {
	data, err := json.Marshal(hostile)
	if err != nil {
		t.Fatal(err)
	}
	var back string
	safe := SafeJSON(data)
	if err := json.Unmarshal([]byte(safe), &back); err != nil || back != hostile {
		t.Errorf("%s reads back as %q, %v", safe, back, err)
	}
	if strings.ContainsFunc(safe, func(r rune) bool { return !strconv.IsPrint(r) }) {
		t.Errorf("%q has an unprintable character", safe)
	}
}

func TestProgress(t *testing.T) {
	var out strings.Builder
	if NewProgress(&out).Show("1 of 2"); out.Len() > 0 {
		t.Errorf("wrote %q to what is no terminal", out.String())
	}
	p := Progress{w: &out}
	p.Show("1 of 2")
	p.Show("")
	if want := "\r1 of 2\r\r      \r"; out.String() != want {
		t.Errorf("got %q, want %q", out.String(), want)
	}
}
