package respcache

import (
	"context"
	"encoding/json"
	"fmt"
	"net/url"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/respcache/respcache/cache"
	"github.com/respcache/respcache/internal/terminal"
)

func statsCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "stats [--json]", Short: "Shows requests, reasons for misses, stores and purges"}
	asJSON := cmd.Flags().Bool("json", false, "Print JSON")
	cmd.RunE = runCommand(0, func(ctx context.Context, in invocation) error {
		return printAnswer(ctx, in, "/respcache/stats", *asJSON, formatStats)
	})
	return cmd
}

func explainCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "explain <url> [--json]",
		Short:   "Says what is cached for a URL, or why nothing is",
		Example: "  caddy respcache explain https://example.com/about",
	}
	asJSON := cmd.Flags().Bool("json", false, "Print JSON")
	cmd.RunE = runCommand(1, func(ctx context.Context, in invocation) error {
		return printAnswer(ctx, in, "/respcache/explain?url="+url.QueryEscape(in.args[0]), *asJSON, formatExplanation)
	})
	return cmd
}

func printAnswer[T adminStats | cache.Explanation](ctx context.Context, in invocation, target string, asJSON bool, format func(T) string) error {
	answer, err := callAdmin[T](ctx, in.admin, target, nil)
	if err != nil {
		return err
	}
	if asJSON {
		return printJSON(in, answer)
	}
	return in.print(format(answer))
}

func printJSON[T any](in invocation, value T) error {
	data, err := json.MarshalIndent(value, "", "  ")
	if err != nil {
		return err
	}
	return in.print(terminal.SafeJSON(data) + "\n")
}

type entriesFlags struct {
	host, prefix, tag, cursor string
	limit                     int
	json                      bool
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
	flags.IntVar(&f.limit, "limit", defaultPageSize, "The most entries to list")
	flags.StringVar(&f.cursor, "cursor", "", "Go on where an earlier listing ended")
	flags.BoolVar(&f.json, "json", false, "Print JSON")
	return cmd
}

func (f *entriesFlags) run(ctx context.Context, in invocation) error {
	if f.limit < 1 || f.limit > maxListed {
		return usageErrorf("--limit must be from 1 to %d; go on from there with --cursor", maxListed)
	}
	list, err := f.fetch(ctx, in)
	if err != nil {
		return err
	}
	if f.json {
		return printJSON(in, list)
	}
	if err := in.print(formatEntries(list.Entries)); err != nil || list.Next == "" {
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
			"limit": {strconv.Itoa(min(f.limit-len(list.Entries), maxPageSize))},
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
