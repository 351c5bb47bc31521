package cluster

import (
	"encoding/json"
	"os"
	"reflect"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/respcache/respcache/purge"
)

// The files in testdata/v1 are in format 1. Never change them:
// every later version has to read them.
var v1Purges = []purge.Request{
	{
		URLs:     []purge.URL{{Host: "example.com", Path: "/caf%C3%A9", Query: "a=1,2"}},
		Prefixes: []purge.URL{{Host: "example.com", Path: "/blog"}},
		Hosts:    []string{"example.org"},
		Tags:     []string{"product-42", "caf\xe9"},
		Groups:   []string{"https://example.com a b"},
	},
	{All: true, Soft: true},
}

func fixture(t testing.TB, name string) string {
	t.Helper()
	data, err := os.ReadFile("testdata/v1/" + name)
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

func TestVersion1IsStillRead(t *testing.T) {
	at, err := decodePosition(fixture(t, positionFile))
	must(t, err)
	want := position{epoch: "5d1c0a7e43b9f2866c01", term: "9be04417aa3c58d2e7f0", id: "1797733200000-41", seq: 41, link: "c3a1e9007d5b64f28a1e"}
	if at != want {
		t.Errorf("position: got %+v", at)
	}

	lines, err := decodeOutbox(fixture(t, outboxFile))
	must(t, err)
	if want := []string{encodePurge(v1Purges[0]), encodePurge(v1Purges[1])}; !reflect.DeepEqual(lines, want) {
		t.Errorf("outbox: got %q, want %q", lines, want)
	}

	var message redis.XMessage
	must(t, json.Unmarshal([]byte(fixture(t, "record.json")), &message))
	r := parseRecord(message)
	requests, err := r.purges()
	if err != nil || !reflect.DeepEqual(requests, v1Purges) || r.seq != at.seq+1 || r.prev != at.link || r.upto != 7 {
		t.Errorf("record: got %+v with %+v, %v", r, requests, err)
	}
}

func TestALineCarriesEveryFieldOfARequest(t *testing.T) {
	first, second := reflect.ValueOf(v1Purges[0]), reflect.ValueOf(v1Purges[1])
	for i := range first.NumField() {
		if first.Field(i).IsZero() && second.Field(i).IsZero() {
			t.Errorf("no fixture shows that %s reaches other nodes", first.Type().Field(i).Name)
		}
	}
}

func TestAnOversizedPurgeBecomesAFlush(t *testing.T) {
	if line := encodePurge(tag(strings.Repeat("x", maxEncodedPurge))); line != flushAll {
		t.Errorf("got %.40q", line)
	}
}

func TestAnyDamageToAFileIsNoticed(t *testing.T) {
	for name, decode := range map[string]func(string) error{
		positionFile: func(data string) error { _, err := decodePosition(data); return err },
		outboxFile:   func(data string) error { _, err := decodeOutbox(data); return err },
	} {
		data := []byte(fixture(t, name))
		for i := range data {
			data[i] ^= 1
			if decode(string(data)) == nil {
				t.Errorf("%s: a flipped bit at %d went unnoticed", name, i)
			}
			data[i] ^= 1
		}
	}
}

func FuzzLineRoundTrip(f *testing.F) {
	f.Add("example.com", "/a,b %", "x\nhard all", true)
	f.Fuzz(func(t *testing.T, a, b, c string, soft bool) {
		u := []purge.URL{{Host: a, Path: b, Query: c}}
		req := purge.Request{URLs: u, Prefixes: u, Hosts: []string{a}, Tags: []string{b, c}, Groups: []string{c}, Soft: soft}
		line := encodePurge(req)
		if got, err := decodePurge(line); err != nil || !reflect.DeepEqual(got, req) || strings.Contains(line, "\n") {
			t.Errorf("%q: got %+v, %v", line, got, err)
		}
	})
}

func FuzzRecord(f *testing.F) {
	f.Add("1-2", "7", encodePurge(v1Purges[0])+"\nsoft all")
	f.Fuzz(func(t *testing.T, id, upto, body string) {
		message := redis.XMessage{ID: id, Values: map[string]any{"v": "1", "upto": upto, "seq": upto, "purges": body}}
		if m := parseMark(message); m.seq != -1 {
			t.Errorf("a record passed for the mark %+v", m)
		}
		requests, err := parseRecord(message).purges()
		if err != nil {
			return
		}
		all := merge(requests)
		words := len(requests) + len(all.URLs) + len(all.Prefixes) + len(all.Hosts) + len(all.Tags) + len(all.Groups)
		for word := range strings.SplitSeq(strings.ReplaceAll(body, "\n", " "), " ") {
			if word != "all" {
				words--
			}
		}
		if words != 0 {
			t.Errorf("%q: something was skipped in %+v", body, requests)
		}
	})
}

func FuzzFiles(f *testing.F) {
	f.Add(fixture(f, positionFile))
	f.Add(fixture(f, outboxFile))
	f.Add("e t 1-1 1 l")
	f.Fuzz(func(t *testing.T, data string) {
		// The second form of each gets past the checksum.
		for _, file := range []string{data, string(encodeFile(positionHeader, data))} {
			if at, err := decodePosition(file); err == nil {
				if again, err := decodePosition(string(encodePosition(at))); err != nil || again != at || !at.known() {
					t.Errorf("%+v came back as %+v, %v", at, again, err)
				}
			}
		}
		for _, file := range []string{data, string(encodeFile(outboxHeader, data))} {
			if lines, err := decodeOutbox(file); err == nil && string(encodeFile(outboxHeader, lines...)) != file {
				t.Errorf("%q was read as %q", file, lines)
			}
		}
	})
}
