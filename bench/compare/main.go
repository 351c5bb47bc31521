// Command compare measures respcache beside Caddy itself, Varnish and nginx.
// All run on loopback, in interleaved rounds, the servers on one CPU and the
// load on another. It needs Linux; `make bench` installs the rest.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"os/signal"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"time"
)

const serverCPU, loadCPU = "0", "1"

type settings struct {
	caddy, baseline, only, plot, profiles string
	rounds                                int
	duration                              time.Duration
}

func main() {
	var s settings
	flag.StringVar(&s.caddy, "caddy", "./caddy", "a Caddy `binary` with respcache, built with -tags bench")
	flag.StringVar(&s.only, "only", "", "run the rows whose title matches this `regexp`")
	flag.StringVar(&s.plot, "plot", "", "write a plot to this SVG `file`")
	flag.StringVar(&s.profiles, "profiles", "", "afterwards, write a CPU profile of each row to this `directory`")
	flag.IntVar(&s.rounds, "rounds", 10, "rounds")
	flag.DurationVar(&s.duration, "duration", time.Second, "length of each of a round's four runs, in whole seconds")
	flag.StringVar(&s.baseline, "baseline", "", "compare each row's own side with the same on this Caddy `binary`")
	http3URL := flag.String("http3-load", "", "only be the HTTP/3 load generator for this `URL`")
	flag.Parse()
	if *http3URL != "" {
		if err := loadHTTP3(*http3URL, s.duration); err != nil {
			log.Fatal(err)
		}
		return
	}
	if err := run(s); err != nil {
		log.Fatal(err)
	}
}

func run(s settings) error {
	if runtime.GOOS != "linux" || runtime.NumCPU() < 2 {
		return errors.New("this benchmark needs Linux and two CPUs")
	}
	if s.rounds < 1 || s.duration < time.Second {
		return errors.New("-rounds must be 1 or more, and -duration 1s or more")
	}
	only, err := regexp.Compile(s.only)
	if err != nil {
		return fmt.Errorf("-only: %w", err)
	}
	chosen := slices.DeleteFunc(slices.Clone(rows), func(r row) bool { return !only.MatchString(r.title()) })

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	b, err := newBench(ctx, s)
	if err != nil {
		return err
	}
	defer b.close()

	var results []result
	for _, r := range chosen {
		if s.baseline != "" {
			r.against, r.theirs, r.goal = "the baseline", r.ours, 0
			r.theirs.server.binary = s.baseline
		}
		log.Print(r.title())
		res, err := b.compare(ctx, r)
		if err != nil {
			return fmt.Errorf("%s: %w", r.title(), err)
		}
		results = append(results, res)
	}
	fmt.Print(table(results))
	if s.plot == "" {
		return nil
	}
	return os.WriteFile(s.plot, []byte(plot(results)), 0o600)
}

// compare starts the two sides of a row afresh and runs them by turns.
func (b *bench) compare(ctx context.Context, r row) (result, error) {
	res := result{row: r}
	sides := [2]side{r.ours, r.theirs}
	var servers [2]*server
	for i, side := range sides {
		srv, err := b.start(ctx, side.server)
		if err != nil {
			return res, err
		}
		defer srv.stop()
		if err := b.warm(ctx, srv, side); err != nil {
			return res, err
		}
		servers[i] = srv
	}
	for range b.rounds {
		var round [2]measurement
		before := [2]time.Duration{servers[0].cpu(), servers[1].cpu()}
		for _, i := range [...]int{0, 1, 1, 0} { // this order cancels a steady drift
			m, err := b.measure(ctx, servers[i], sides[i], b.duration)
			if err != nil {
				return res, err
			}
			round[i].add(m)
		}
		for i, m := range round {
			// Over the whole round, to count a collection that ends in the other's turn.
			m.cpu = servers[i].cpu() - before[i]
			res.runs[i] = append(res.runs[i], m)
		}
	}
	if b.profiles == "" {
		return res, nil
	}
	name := regexp.MustCompile(`\W+`).ReplaceAllString(r.title(), "-") + ".pprof"
	return res, b.profile(ctx, servers[0], r.ours, filepath.Join(b.profiles, name))
}
