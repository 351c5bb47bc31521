package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/respcache/respcache/internal/terminal"
	"github.com/respcache/respcache/internal/wire"
	"github.com/respcache/respcache/purge"
)

type purgeFlags struct {
	urls, prefixes, hosts, tags, files []string
	all, soft                          bool
}

func purgeCommand() *cobra.Command {
	var f purgeFlags
	cmd := &cobra.Command{
		Use:   "purge [<url>]... [--url U]... [--prefix P]... [--host H]... [--tag T]... [--all] [--soft] [--from-file F]",
		Short: "Invalidates cached responses",
		Long: `
Invalidates cached responses. All input is checked before anything is sent, and
long lists go in as many requests as the limits need.

Beside a --url or --prefix that is a bare path, --host says whose path it is and
is not itself purged.`,
		Example: `  caddy respcache purge https://example.com/about
  caddy respcache purge --tag product-42 --soft
  caddy respcache purge --from-file urls.txt`,
		RunE: runCommand(anyNumber, f.run),
	}
	flags := cmd.Flags()
	flags.StringArrayVar(&f.urls, "url", nil, "A URL, in all its variants")
	flags.StringArrayVar(&f.prefixes, "prefix", nil, "A path and all below it, like example.com/blog")
	flags.StringArrayVar(&f.hosts, "host", nil, "Everything on a host")
	flags.StringArrayVar(&f.tags, "tag", nil, "Every response with a tag")
	flags.StringArrayVar(&f.files, "from-file", nil, "A file with one URL a line, or - for standard input")
	flags.BoolVar(&f.all, "all", false, "Everything")
	flags.BoolVar(&f.soft, "soft", false, "Make the responses stale instead of removing them")
	return withJSON(cmd)
}

func (f *purgeFlags) run(ctx context.Context, in invocation) error {
	if err := f.addArguments(in.args); err != nil {
		return exitError{exitUsage, err}
	}
	req, err := f.request(in.stdin)
	if err != nil {
		return exitError{exitUsage, fmt.Errorf("%w (nothing was purged)", err)}
	}
	batches, err := wire.Batches(req)
	if err != nil {
		return exitError{exitUsage, err}
	}
	answer, err := sendBatches(ctx, in, batches)
	if err != nil {
		return err
	}
	answer.Accepted = wire.Count(req)
	err = printResult(in, answer, f.format)
	if err == nil && answer.Pending != "" {
		return exitError{exitPending, errors.New("not yet on every node: " + answer.Pending)}
	}
	return err
}

// addArguments takes plain arguments as URLs. In `--tag a b`, b was meant as a
// tag, and purging it as a URL would report success and leave its pages cached.
func (f *purgeFlags) addArguments(urls []string) error {
	if len(urls) > 0 && (f.all || len(f.tags)+len(f.prefixes)+len(f.hosts)+len(f.files) > 0) {
		return fmt.Errorf("wrong number of arguments: beside another selector, %q needs a flag of its own, such as --url or --tag (nothing was purged)", urls[0])
	}
	f.urls = append(f.urls, urls...)
	return nil
}

// sendBatches returns the last generation, and the least complete cluster answer.
func sendBatches(ctx context.Context, in invocation, batches []wire.Batch) (wire.Answer, error) {
	progress := terminal.NewProgress(in.stderr)
	defer progress.Show("")
	var sum wire.Answer
	var sent, total int64
	for _, batch := range batches {
		total += int64(batch.Selectors)
	}
	for _, batch := range batches {
		done := humanize.Comma(sent) + " of " + humanize.Comma(total)
		progress.Show("Purging: " + done)
		answer, err := callAdmin[wire.Answer](ctx, in.admin, "/respcache/purge", batch.Body)
		if err == nil && answer.Generation == 0 {
			err = fmt.Errorf("%s did not confirm the purge; check that it is Caddy's admin endpoint", in.admin.address)
		}
		if err != nil && sent > 0 {
			// Not wrapped: a usage error's exit code would claim that nothing was purged.
			return sum, fmt.Errorf("stopped after %s selectors, and running it again is safe: %s", done, err.Error())
		} else if err != nil {
			return sum, err
		}
		sent += int64(batch.Selectors)
		sum.Generation = answer.Generation
		if sum.Pending == "" {
			sum.Nodes, sum.Pending = answer.Nodes, answer.Pending
		}
	}
	return sum, nil
}

func (f *purgeFlags) request(stdin io.Reader) (purge.Request, error) {
	if err := f.placePaths(); err != nil {
		return purge.Request{}, err
	}
	req := purge.Request{All: f.all, Soft: f.soft}
	if err := cmp.Or(
		parseFlag(&req.URLs, "--url", f.urls, wire.ParseURL),
		parseFlag(&req.Prefixes, "--prefix", f.prefixes, wire.ParsePrefix),
		parseFlag(&req.Hosts, "--host", f.hosts, wire.ParseHost),
		parseFlag(&req.Tags, "--tag", f.tags, wire.ParseTag),
	); err != nil {
		return req, err
	}
	for _, name := range f.files {
		urls, err := readURLList(name, stdin)
		if err != nil {
			return req, err
		}
		req.URLs = append(req.URLs, urls...)
	}
	if wire.Count(req) == (wire.Counts{}) {
		return req, errors.New("say what to purge, with --url, --prefix, --host, --tag, --from-file or --all")
	}
	return req, nil
}

// placePaths gives --host the meaning that "host" has in the admin API, when a
// bare path calls for it.
func (f *purgeFlags) placePaths() error {
	paths := slices.Concat(f.urls, f.prefixes)
	if len(f.hosts) == 0 || !slices.ContainsFunc(paths, wire.IsPath) {
		return nil
	}
	if len(f.hosts) > 1 || f.all || len(f.tags)+len(f.files) > 0 || len(slices.DeleteFunc(paths, wire.IsPath)) > 0 {
		return errors.New("--host is ambiguous here: a bare path takes one --host and no other kind of selector; write the path with its host, like example.com/blog")
	}
	host, err := wire.ParseHost(f.hosts[0])
	if err != nil {
		return fmt.Errorf("--host: %w", err)
	}
	for _, list := range [][]string{f.urls, f.prefixes} {
		for i, path := range list {
			list[i] = wire.OnHost(host, path)
		}
	}
	f.hosts = nil
	return nil
}

func parseFlag[T purge.URL | string](into *[]T, flag string, values []string, parse func(string) (T, error)) error {
	for _, value := range values {
		parsed, err := parse(value)
		if err != nil {
			return fmt.Errorf("%s: %w", flag, err)
		}
		*into = append(*into, parsed)
	}
	return nil
}

func readURLList(name string, stdin io.Reader) ([]purge.URL, error) {
	source := stdin
	if name == "-" {
		name = "standard input"
	} else {
		file, err := os.Open(name)
		if err != nil {
			return nil, fmt.Errorf("--from-file: %w", err)
		}
		defer file.Close()
		source = file
	}
	urls, err := wire.ReadList(source)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	return urls, nil
}

func (f *purgeFlags) format(answer wire.Answer) string {
	var parts []string
	add := func(n int, one, many string) {
		if n == 1 {
			parts = append(parts, "1 "+one)
		} else if n > 1 {
			parts = append(parts, humanize.Comma(int64(n))+" "+many)
		}
	}
	add(answer.Accepted.URLs, "URL", "URLs")
	add(answer.Accepted.Prefixes, "prefix", "prefixes")
	add(answer.Accepted.Hosts, "host", "hosts")
	add(answer.Accepted.Tags, "tag", "tags")
	if answer.Accepted.All {
		parts = []string{"everything"}
	}
	verb, where := "Purged", ""
	if f.soft {
		verb = "Soft-purged"
	}
	if answer.Nodes != nil {
		where = fmt.Sprintf(" on %d of %d nodes", answer.Nodes.Applied, answer.Nodes.Live)
	}
	return fmt.Sprintf("%s %s%s (generation %d).\n", verb, strings.Join(parts, ", "), where, answer.Generation)
}
