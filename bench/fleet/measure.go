package main

import (
	"context"
	"fmt"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

const (
	purgers = 128
	readers = 16
	pages   = 200
)

func (f *fleet) measure(ctx context.Context, size int) ([]figure, error) {
	defer f.stop()
	if err := f.start(ctx, size); err != nil {
		return nil, err
	}
	var all []figure
	for _, step := range []func(context.Context) ([]figure, error){f.idle, f.oneAtATime, f.hits, f.sustained, f.baseline} {
		figures, err := step(ctx)
		if err != nil {
			return nil, err
		}
		all = append(all, figures...)
	}
	return all, nil
}

// repeat runs step on that many clients for a while, and returns how often it ran and how long that took.
func repeat(clients int, period time.Duration, step func(turn int) error) (count, seconds float64, err error) {
	var turns atomic.Int64
	var running sync.WaitGroup
	errs := make([]error, clients)
	start := time.Now()
	for i := range clients {
		running.Go(func() {
			for errs[i] == nil && time.Since(start) < period {
				errs[i] = step(int(turns.Add(1)))
			}
		})
	}
	running.Wait()
	if at := slices.IndexFunc(errs, func(err error) bool { return err != nil }); at >= 0 {
		err = errs[at]
	}
	return float64(turns.Load()), time.Since(start).Seconds(), err
}

func cost(used usage, count float64) string {
	return fmt.Sprintf("%.0f µs, %.1f", used.cpuSeconds*1e6/count, used.commands/count)
}

func (f *fleet) idle(ctx context.Context) ([]figure, error) {
	used, err := f.spent(ctx, func() error {
		time.Sleep(f.period)
		return nil
	})
	return []figure{{"Idle: Redis CPU and commands each second", cost(used, f.period.Seconds())}}, err
}

func (f *fleet) oneAtATime(ctx context.Context) ([]figure, error) {
	var times []time.Duration
	used, err := f.spent(ctx, func() error {
		_, _, err := repeat(1, f.period, func(turn int) error {
			start := time.Now()
			err := f.purge(ctx, f.nodes[turn%len(f.nodes)])
			times = append(times, time.Since(start))
			return err
		})
		return err
	})
	if err != nil {
		return nil, err
	}
	slices.Sort(times)
	percentile := func(p int) string { return fmt.Sprintf("%.2f ms", times[len(times)*p/100].Seconds()*1000) }
	return []figure{
		{"One purge at a time: until all have confirmed, median", percentile(50)},
		{"One purge at a time: until all have confirmed, p99", percentile(99)},
		{"One purge at a time: Redis CPU and commands for each", cost(used, float64(len(times)))},
	}, nil
}

func (f *fleet) sustained(ctx context.Context) ([]figure, error) {
	var figures []figure
	for _, load := range []struct {
		name    string
		targets []node
	}{{"one node", f.nodes[:1]}, {"all nodes", f.nodes}} {
		var count, seconds float64
		before := f.nodesCPU()
		used, err := f.spent(ctx, func() (err error) {
			count, seconds, err = repeat(purgers, f.period, func(turn int) error { return f.purge(ctx, load.targets[turn%len(load.targets)]) })
			return err
		})
		if err != nil {
			return nil, err
		}
		name := fmt.Sprintf("%d clients on %s: ", purgers, load.name)
		figures = append(figures,
			figure{name + "confirmed purges a second", fmt.Sprintf("%.0f", count/seconds)},
			figure{name + "CPU of all nodes for each", fmt.Sprintf("%.0f µs", (f.nodesCPU()-before).Seconds()*1e6/count)},
			figure{name + "Redis CPU and commands for each", cost(used, count)})
	}
	return figures, nil
}

// baseline shows how much of a purge's cost is the admin API's own.
func (f *fleet) baseline(ctx context.Context) ([]figure, error) {
	before := f.alone.CPU()
	count, seconds, err := repeat(purgers, f.period/2, func(int) error { return f.purge(ctx, f.alone) })
	return []figure{{
		fmt.Sprintf("%d clients on a Caddy outside the cluster: purges a second, and its CPU for each", purgers),
		fmt.Sprintf("%.0f, %.0f µs", count/seconds, (f.alone.CPU()-before).Seconds()*1e6/count),
	}}, err
}

// hits alternates between a node and the Caddy outside the cluster. Before each
// turn comes a purge of an unrelated tag, which the node gets from a peer.
func (f *fleet) hits(ctx context.Context) ([]figure, error) {
	const rounds = 16
	sides := [2]struct {
		reads, purges     node
		requests, seconds float64
		cpu               time.Duration
		hits              atomic.Int64
	}{{reads: f.nodes[0], purges: f.nodes[len(f.nodes)-1]}, {reads: f.alone, purges: f.alone}}

	for round := -2; round < 2*rounds; round++ { // The first two warm the caches.
		side := &sides[(round+3)/2%2] // A B B A, so that a drift favours neither.
		get := func(turn int) error {
			header, _, err := f.ask(ctx, http.MethodGet, fmt.Sprint(side.reads.site, "/", turn%pages), "")
			if round >= 0 && header.Get("X-Cache") == "HIT" {
				side.hits.Add(1)
			}
			return err
		}
		if err := f.purge(ctx, side.purges); err != nil {
			return nil, err
		}
		if round < 0 {
			for page := range pages {
				if err := get(page); err != nil {
					return nil, err
				}
			}
			continue
		}
		before := side.reads.CPU()
		count, seconds, err := repeat(readers, f.period/rounds, get)
		if err != nil {
			return nil, err
		}
		side.cpu += side.reads.CPU() - before
		side.requests += count
		side.seconds += seconds
	}
	in, out := &sides[0], &sides[1]
	return []figure{
		{"Hit ratio, in the cluster and outside it",
			fmt.Sprintf("%.2f%%, %.2f%%", 100*float64(in.hits.Load())/in.requests, 100*float64(out.hits.Load())/out.requests)},
		{"Hits a second, in the cluster ÷ outside it", fmt.Sprintf("%.2f", in.requests/in.seconds/(out.requests/out.seconds))},
		{"CPU for a hit, in the cluster ÷ outside it", fmt.Sprintf("%.2f", in.cpu.Seconds()/in.requests/(out.cpu.Seconds()/out.requests))},
	}, nil
}
