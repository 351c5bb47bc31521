// Command offload plays the same seeded scenarios through respcache, Varnish
// and nginx on loopback, and reports what each cost the origin and the clients.
// `make bench-offload` installs what it needs; docs/offload.md has the method.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"os/signal"
	"regexp"
	"slices"
	"sync"
	"syscall"
)

type settings struct {
	caddy, only, plot string
	seed              uint64
}

func main() {
	var s settings
	flag.StringVar(&s.caddy, "caddy", "./caddy", "a Caddy `binary` with respcache")
	flag.StringVar(&s.only, "only", "", "run the scenarios whose name matches this `regexp`")
	flag.StringVar(&s.plot, "plot", "", "write a plot to this SVG `file` (default docs/offload.svg, or none with -only)")
	flag.Uint64Var(&s.seed, "seed", 1, "decides when the clients come and what they ask for")
	flag.Parse()
	if s.plot == "" && s.only == "" {
		s.plot = "docs/offload.svg"
	}
	if err := run(s); err != nil {
		log.Fatal(err)
	}
}

func run(s settings) error {
	chosen, err := choose(s.only)
	if err != nil {
		return err
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	dir, err := os.MkdirTemp("", "respcache-offload")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)

	// Starting a server takes CPU, so all are up before the first client comes.
	var trials []*trial
	defer func() { _ = together(trials, (*trial).close) }() // close returns no error
	for _, sc := range chosen {
		log.Print("starting ", sc.name)
		for _, c := range caches {
			t := newTrial(ctx, sc, c.name, s.seed)
			trials = append(trials, t)
			if err := t.start(c, dir, s.caddy); err != nil {
				return fmt.Errorf("%s, %s: %w", sc.name, c.name, err)
			}
		}
	}
	log.Print("running")
	if err := together(trials, (*trial).play); err != nil {
		return err
	}

	var rows []row
	for same := range slices.Chunk(trials, len(caches)) {
		r := row{scenario: same[0].scenario}
		for _, t := range same {
			r.results = append(r.results, t.result)
		}
		rows = append(rows, r)
	}
	fmt.Print(table(rows))
	if s.plot == "" {
		return nil
	}
	return os.WriteFile(s.plot, []byte(plot(rows)), 0o600)
}

func choose(pattern string) ([]scenario, error) {
	only, err := regexp.Compile(pattern)
	if err != nil {
		return nil, fmt.Errorf("-only: %w", err)
	}
	var chosen []scenario
	var names []string
	for _, sc := range scenarios {
		if names = append(names, sc.name); only.MatchString(sc.name) {
			chosen = append(chosen, sc)
		}
	}
	if chosen == nil {
		return nil, fmt.Errorf("-only %q matches none of %v", pattern, names)
	}
	return chosen, nil
}

// together does one step of all trials side by side.
func together(trials []*trial, step func(*trial) error) error {
	errs := make([]error, len(trials))
	var wg sync.WaitGroup
	for i, t := range trials {
		wg.Go(func() {
			if err := step(t); err != nil {
				errs[i] = fmt.Errorf("%s, %s: %w", t.name, t.cache, err)
			}
		})
	}
	wg.Wait()
	return errors.Join(errs...)
}
