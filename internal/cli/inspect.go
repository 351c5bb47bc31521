package cli

import (
	"context"
	"fmt"
	"net/url"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/respcache/respcache/cache"
	"github.com/respcache/respcache/internal/adminapi"
	"github.com/respcache/respcache/internal/terminal"
)

func statsCommand() *cobra.Command {
	return withJSON(&cobra.Command{
		Use:   "stats [--json]",
		Short: "Shows requests, reasons for misses, stores and purges",
		RunE: runCommand(0, func(ctx context.Context, in invocation) error {
			return printAnswer(ctx, in, "/respcache/stats", formatStats)
		}),
	})
}

func explainCommand() *cobra.Command {
	return withJSON(&cobra.Command{
		Use:     "explain <url> [--json]",
		Short:   "Says what is cached for a URL, or why nothing is",
		Example: "  caddy respcache explain https://example.com/about",
		RunE: runCommand(1, func(ctx context.Context, in invocation) error {
			return printAnswer(ctx, in, "/respcache/explain?url="+url.QueryEscape(in.args[0]), formatExplanation)
		}),
	})
}

func printAnswer[T adminapi.Stats | cache.Explanation](ctx context.Context, in invocation, target string, format func(T) string) error {
	answer, err := callAdmin[T](ctx, in.admin, target, nil)
	if err != nil {
		return err
	}
	return printResult(in, answer, format)
}

type entriesFlags struct {
	host, prefix, tag, cursor string
	limit                     int
}

// maxListed bounds the entries that one command holds in memory.
const maxListed = 1_000_000

func entriesCommand() *cobra.Command {
	var f entriesFlags
	cmd := &cobra.Command{
		Use:   "entries [--host H] [--prefix P] [--tag T] [--limit N] [--cursor C] [--json]",
		Short: "Lists what is cached",
		RunE:  runCommand(0, f.run),
	}
	flags := cmd.Flags()
	flags.StringVar(&f.host, "host", "", "Only entries of this host")
	flags.StringVar(&f.prefix, "prefix", "", "Only entries at or below this path")
	flags.StringVar(&f.tag, "tag", "", "Only entries with this tag")
	flags.IntVar(&f.limit, "limit", adminapi.DefaultPageSize, "The most entries to list")
	flags.StringVar(&f.cursor, "cursor", "", "Go on where an earlier listing ended")
	return withJSON(cmd)
}

func (f *entriesFlags) run(ctx context.Context, in invocation) error {
	if f.limit < 1 || f.limit > maxListed {
		return usageErrorf("--limit must be from 1 to %d; go on from there with --cursor", maxListed)
	}
	list, err := f.fetch(ctx, in)
	if err != nil {
		return err
	}
	if err := printResult(in, list, formatEntries); err != nil || in.json || list.Next == "" {
		return err
	}
	_, err = fmt.Fprintf(in.stderr, "There may be more: raise --limit, or add --cursor %s\n", terminal.Safe(list.Next))
	return err
}

// fetch follows the pages, which can be short, until the limit or the end.
func (f *entriesFlags) fetch(ctx context.Context, in invocation) (cache.Page, error) {
	progress := terminal.NewProgress(in.stderr)
	defer progress.Show("")
	list := cache.Page{Entries: []cache.Entry{}, Next: f.cursor}
	for {
		query := url.Values{
			"host": {f.host}, "prefix": {f.prefix}, "tag": {f.tag}, "cursor": {list.Next},
			"limit": {strconv.Itoa(min(f.limit-len(list.Entries), adminapi.MaxPageSize))},
		}
		page, err := callAdmin[cache.Page](ctx, in.admin, "/respcache/entries?"+query.Encode(), nil)
		if err != nil {
			return list, err
		}
		list.Entries, list.Next = append(list.Entries, page.Entries...), page.Next
		if list.Next == "" || len(list.Entries) >= f.limit {
			return list, nil
		}
		progress.Show(fmt.Sprintf("Searching: %d found", len(list.Entries)))
	}
}
