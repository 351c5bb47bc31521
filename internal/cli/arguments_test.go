package cli

import "testing"

func TestPlainArgumentsArePurgedAsURLs(t *testing.T) {
	var f purgeFlags
	if err := f.addArguments([]string{"https://example.com/a", "example.com/b"}); err != nil {
		t.Fatal(err)
	}
	req, err := f.request(nil)
	if err != nil || len(req.URLs) != 2 || req.URLs[0].Path != "/a" || req.URLs[1].Path != "/b" {
		t.Errorf("got %+v, %v", req, err)
	}
	if err := (&purgeFlags{tags: []string{"a"}}).addArguments([]string{"b"}); err == nil {
		t.Error("a second tag without its flag was taken for a URL")
	}
}
