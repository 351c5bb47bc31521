package esi

import (
	"bytes"
	"fmt"
	"strings"
	"testing"
)

func spell(n node) string {
	if inc := n.include; inc != nil {
		return fmt.Sprintf("[%s]", strings.TrimSpace(inc.src+" "+inc.alt+" "+inc.onError))
	}
	return string(n.text)
}

// parseInPieces returns what a page comes to when it arrives so many bytes at a time.
func parseInPieces(page string, size int) (spelled string, faults int) {
	var out strings.Builder
	p := parser{emit: func(n node) { out.WriteString(spell(n)) }}
	for data := []byte(page); len(data) > 0; data = data[min(size, len(data)):] {
		piece := bytes.Clone(data[:min(size, len(data))])
		_, _ = p.Write(piece)
		clear(piece) // a writer reuses its buffer
	}
	p.end()
	return out.String(), p.faults
}

func TestParse(t *testing.T) {
	for _, c := range []struct {
		page, want string
		faults     int
	}{
		{`a<esi:include src="/x"/>b`, "a[/x]b", 0},
		{"<esi:include\n\tsrc='/x?a=1&b&amp;c=&lt;&gt;&quot;&apos;&amp;lt;' alt=\"y\" onerror=\"continue\" />", `[/x?a=1&b&c=<>"'&lt; y continue]`, 0},
		{`<esi:include src=/x />`, "[/x]", 0},
		{`<esi:include other src="/x">`, "[/x]", 0},
		{`<a href="<esi:include src="/x"/>">`, `<a href="[/x]">`, 0},
		{`a<esi:remove>b<esi:include src="/x"/></esi:remove>c`, "ac", 0},
		{`a<esi:comment text="b"/>c`, "ac", 0},
		{`a<!--esi <b><esi:include src="/x"/></b> --->c-->`, "a <b>[/x]</b> -c-->", 0},
		{`<!-- <esi:include src="/x"/> --><esi:include src="/y"/>`, `<!-- <esi:include src="/x"/> -->[/y]`, 0},
		{`<![CDATA[<esi:include src="/x"/>]]]><esi:include src="/y"/>`, `<![CDATA[<esi:include src="/x"/>]]]>[/y]`, 0},
		{`<!--es--><es<esi<![CDAT<!-`, `<!--es--><es<esi<![CDAT<!-`, 0},
		{`a<esi:vars>b</esi:vars>c`, "abc", 2},
		{`a<esi:include/>b<esi:include src="/x" src="/y"/>c<esi:include src="/x y"/>d</esi:include>`, "abcd", 4},
		{`a<esi:include src="/x/>b`, "ab", 1},
		{`a</esi:remove>b<esi:remove/>c<esi:remove>d`, "abc", 3},
		{`a<esi:include src="/x`, "a", 1},
		{`a<esi:include src="/` + strings.Repeat("x", maxTag) + `"/>b`, "ab", 1},
	} {
		for _, size := range []int{1, 2, 3, 5, 8, 13, 1 << 20} {
			if got, faults := parseInPieces(c.page, size); got != c.want || faults != c.faults {
				t.Errorf("%.80q in pieces of %d: got %.80q with %d faults, want %q with %d", c.page, size, got, faults, c.want, c.faults)
			}
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(`<p><!--esi <esi:include src="/x" alt='y'/>--><esi:remove><!-- --></esi:remove><![CDATA[]]>`, uint8(3))
	f.Fuzz(func(t *testing.T, page string, size uint8) {
		want, wantFaults := parseInPieces(page, len(page))
		if got, faults := parseInPieces(page, int(size)+1); got != want || faults != wantFaults {
			t.Fatalf("in pieces it is %q with %d faults, and whole %q with %d", got, faults, want, wantFaults)
		}
		compiled, err := compile(formParsed, "", []byte(page))
		nodes, loadErr := load(compiled)
		var got strings.Builder
		for _, n := range nodes {
			got.WriteString(spell(n))
		}
		if err != nil || loadErr != nil || got.String() != want {
			t.Fatalf("compiled it is %q (%v, %v), and parsed %q", &got, err, loadErr, want)
		}
		_, _ = load([]byte(page)) // damage must not make it panic
	})
}

func TestResolve(t *testing.T) {
	for source, want := range map[string]string{
		"/x?y#z": "/x?y", "x": "/dir/x", "x?u=http://b.test/": "/dir/x?u=http://b.test/", "/x//y": "/x//y",
		"http://a.test/x": "/x", "HTTPS://A.test:8443?x": "/?x", "//a.test/x": "/x",
		"http://b.test/x": "", "//b.test/x": "", "http://a.test@b.test/": "", "http://a.test.b.test/": "", "file:///etc/hosts": "",
	} {
		if got, err := resolve(source, "/dir/page?a=/b", "a.test:80"); got != want || (err == nil) != (want != "") {
			t.Errorf("%s: got %q, %v; want %q", source, got, err, want)
		}
	}
}
