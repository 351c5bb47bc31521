package cli

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/spf13/cobra"

	"github.com/respcache/respcache/cache"
	"github.com/respcache/respcache/purge"
)

// commandAgainst runs a command against an endpoint that gives the answers,
// each "status body", in turn. It returns the output and the requests.
func commandAgainst(t *testing.T, args, stdin string, answers ...string) (output string, requests []string) {
	t.Helper()
	var mu sync.Mutex
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		mu.Lock()
		defer mu.Unlock()
		requests = append(requests, r.URL.RawQuery+string(body))
		status, answer := http.StatusTeapot, ""
		if len(requests) <= len(answers) {
			_, _ = fmt.Sscan(answers[len(requests)-1], &status)
			answer = answers[len(requests)-1][4:]
		}
		w.WriteHeader(status)
		_, _ = io.WriteString(w, answer)
	}))
	var out strings.Builder
	root := &cobra.Command{Use: "respcache", Args: cobra.ArbitraryArgs}
	defineCommand(root)
	root.SetArgs(append(strings.Fields(args), "--address", server.Listener.Addr().String()))
	root.SetIn(strings.NewReader(stdin))
	root.SetOut(&out)
	root.SetErr(&out)
	if err := root.ExecuteContext(t.Context()); err != nil {
		out.WriteString("[failed]")
	}
	server.Close()
	return out.String(), requests
}

func TestCommandMistakesSendNothing(t *testing.T) {
	for args, want := range map[string]string{
		"purge":                                "say what to purge",
		"purge --soft":                         "say what to purge",
		"purge --all a.test":                   "wrong number of arguments",
		"purge --url /a":                       "no host",
		"purge --all --tag a,b":                "--tag",
		"purge --host a.test --url /a --tag t": "ambiguous",
		"purge --all --from-file missing-file": "missing-file",
		"purge --from-file -":                  "standard input: it has no URLs",
		"entries --limit 0":                    "--limit",
		"explain":                              "wrong number of arguments",
		"ui --listen 0.0.0.0:0":                "loopback only",
		"flush":                                "unknown command",
	} {
		if out, requests := commandAgainst(t, args, ""); !strings.Contains(out, want) || !strings.HasSuffix(out, "[failed]") || requests != nil {
			t.Errorf("%s: printed %q and sent %q; want %q and nothing", args, out, requests, want)
		}
	}
}

func TestCommandPlacesBarePathsOnTheHost(t *testing.T) {
	_, requests := commandAgainst(t, "purge --host A.test --prefix /blog --url /x", "", `200 {"generation": 1}`)
	if got, want := strings.Join(requests, "\n"), `{"urls":["a.test/x"],"prefixes":["a.test/blog"]}`; got != want {
		t.Errorf("sent %s, want %s", got, want)
	}
}

func TestCommandNeverClaimsAPurgeItDidNotGet(t *testing.T) {
	twoBatches := strings.Repeat("a.test/\n", 10_001)
	const ok = `200 {"generation": 1}`
	for want, answers := range map[string][]string{
		"stopped after 10,000 of 10,001": {ok, `500 {"error": "disk full"}`},
		"not yet on every node: slow":    {`202 {"generation": 1, "pending": "slow"}`, ok},
		"did not confirm":                {"200 {}"},
		"did not answer as Caddy's":      {"200 <html>"},
		"built with respcache":           {"404 not found"},
		`answered 502: \x1b[2J`:          {"502 \x1b[2J"},
	} {
		if out, _ := commandAgainst(t, "purge --from-file -", twoBatches, answers...); !strings.Contains(out, want) || !strings.HasSuffix(out, "[failed]") {
			t.Errorf("printed %q, want a failure with %q", out, want)
		}
	}
}

func TestEntriesCommandFollowsShortPages(t *testing.T) {
	out, requests := commandAgainst(t, "entries --limit 2", "",
		`200 {"entries": [{"url": "a.test/1"}], "next_cursor": "c1"}`,
		`200 {"entries": [], "next_cursor": "c2"}`,
		`200 {"entries": [{"url": "a.test/2"}], "next_cursor": "c3"}`)
	if len(requests) != 3 || !strings.HasPrefix(requests[2], "cursor=c2&host=&limit=1&") ||
		strings.Count(out, "a.test/") != 2 || !strings.Contains(out, "--cursor c3") {
		t.Errorf("sent %q and printed\n%s", requests, out)
	}
}

func TestExplanationNamesThePurge(t *testing.T) {
	at := time.Date(2030, 1, 2, 3, 4, 5, 0, time.Local)
	got := formatExplanation(cache.Explanation{URL: "a.test/", Summary: "Stale.", Entries: []cache.Entry{{
		State: "stale", Status: 200, Size: 2048, Age: 90, Tags: []string{"a", "b\x1b"},
		Purges: []purge.Record{{Scope: "tag", Selector: "a", Soft: true, Generation: 7, Time: at}},
	}}})
	want := `a.test/
Stale.

State      stale
Response   200, 2.0 KiB
Age        1m30s
Fresh for  -
Tags       a, b\x1b
Purged by  tag a (soft, generation 7, 2030-01-02 03:04:05 ` + at.Format("MST") + ")\n"
	if got != want {
		t.Errorf("got\n%s\nwant\n%s", got, want)
	}
}
