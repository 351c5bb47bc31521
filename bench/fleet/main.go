// Command fleet measures purges across real Caddy processes that share a Redis,
// and prints a Markdown table with a column for each size of fleet.
package main

import (
	"context"
	"flag"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"os/signal"
	"strconv"
	"strings"
	"time"
)

// figure is one cell of the table.
type figure struct{ name, value string }

func main() {
	binary := flag.String("caddy", "./caddy", "a Caddy `binary` with respcache")
	sizes := flag.String("nodes", "3,10", "the `sizes` of the fleets")
	period := flag.Duration("time", 3*time.Second, "the length of each measurement")
	flag.Parse()
	if err := run(*binary, strings.Split(*sizes, ","), *period); err != nil {
		log.Fatal(err)
	}
}

func run(binary string, sizes []string, period time.Duration) error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	page := make([]byte, 1024)
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Cache-Control", "max-age=3600")
		w.Header().Set("Cache-Tag", "page")
		_, _ = w.Write(page) // The client reports a failure.
	}))
	defer origin.Close()

	var columns [][]figure
	for _, text := range sizes {
		size, err := strconv.Atoi(text)
		if err != nil || size < 1 {
			return fmt.Errorf("-nodes has %q; give numbers like 3,10", text)
		}
		f := &fleet{binary: binary, origin: origin.Listener.Addr().String(), period: period}
		column, err := f.measure(ctx, size)
		if err != nil {
			return fmt.Errorf("%d nodes: %w", size, err)
		}
		columns = append(columns, column)
	}

	fmt.Printf("| | %s nodes |\n|---|%s\n", strings.Join(sizes, " nodes | "), strings.Repeat("---:|", len(sizes)))
	for row, first := range columns[0] {
		fmt.Print("| ", first.name, " |")
		for _, column := range columns {
			fmt.Print(" ", column[row].value, " |")
		}
		fmt.Println()
	}
	return nil
}
