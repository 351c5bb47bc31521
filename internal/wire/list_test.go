package wire

import (
	"strings"
	"testing"

	"github.com/respcache/respcache/purge"
)

const cleanList = `пример.test/путь
# a comment
https://a.test/café?x=1,2
a.test/go?to=x,https://b.test/
"https://a.test/a b,"
localhost
`

func TestListsAsPeopleSaveThem(t *testing.T) {
	const want = "url xn--e1afmkfd.test/%D0%BF%D1%83%D1%82%D1%8C; url a.test/caf%C3%A9?x=1,2; " +
		"url a.test/go?to=x,https://b.test/; url a.test/a%20b,; url localhost/"
	forms := savedForms(cleanList)
	forms["files joined"] = strings.ReplaceAll(cleanList, "\n", "\n\ufeff")
	for form, saved := range forms {
		urls, err := ReadList(strings.NewReader(saved))
		if got := describe(purge.Request{URLs: urls}); err != nil || got != want {
			t.Errorf("%s: got %q, %v", form, got, err)
		}
	}
}

func TestBadListsNameTheLine(t *testing.T) {
	for _, tc := range []struct{ list, want string }{
		{"", "no URLs"},
		{"# nothing\n\n", "no URLs"},
		{"a.test/a\r\n\r\n/b\r\n", `line 3: "/b" is not a URL: it has no host`},
		{"Address\na.test/a", `line 1: "Address" looks like a heading`},
		{"a.test/a a.test/b", "several columns"},
		{"a.test/a\t200", "several columns"},
		{"a.test/a;;", "several columns"},
		{"https://a.test/a,https://a.test/b", "several columns"},
		{`"a.test/a","Title"`, "line 1"},
		{`""`, "line 1"},
		{`"`, "line 1"},
		{"a.test/a\na.test/caf\xe9", "line 2 has the byte 0xE9"},
	} {
		urls, err := ReadList(strings.NewReader(tc.list))
		wantError(t, err, 400, tc.want)
		if urls != nil {
			t.Errorf("%q: refused, yet it gave %v", tc.list, urls)
		}
	}
}

func FuzzReadList(f *testing.F) {
	for _, saved := range savedForms(cleanList) {
		f.Add(saved)
	}
	f.Fuzz(func(t *testing.T, list string) {
		urls, err := ReadList(strings.NewReader(list))
		if err != nil {
			return
		}
		req := purge.Request{URLs: urls}
		if whole, _ := rejoin(t, req); len(urls) == 0 || describe(whole) != describe(req) {
			t.Fatalf("%q became %q", describe(req), describe(whole))
		}
	})
}
