package cli

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/respcache/respcache/internal/adminapi"
	"github.com/respcache/respcache/internal/dashboard"
)

func uiCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "ui [--listen 127.0.0.1:0]",
		Short: "Serves the dashboard and prints its link",
		Long: `
Serves the dashboard on a loopback address until it is interrupted. The link that
it prints holds a random token; whoever has it can inspect and purge the cache.`,
	}
	listen := cmd.Flags().String("listen", "127.0.0.1:0", "The loopback address to serve on; port 0 picks a free one")
	cmd.RunE = runCommand(0, func(ctx context.Context, in invocation) error {
		ctx, stop := signal.NotifyContext(ctx, os.Interrupt, syscall.SIGTERM)
		defer stop()
		server, err := dashboard.Listen(ctx, *listen, in.admin)
		if errors.Is(err, dashboard.ErrAddress) {
			return usageErrorf("--listen: %w", err)
		} else if err != nil {
			return err
		}
		defer server.Close()
		// A wrong admin address is better said here than found in the browser.
		if _, err := callAdmin[adminapi.Stats](ctx, in.admin, "/respcache/stats", nil); err != nil {
			return err
		}
		if _, err := fmt.Fprintf(in.stdout, "The dashboard is at %s\nPress Ctrl-C to stop it.\n", server.Link()); err != nil {
			return err
		}
		return server.Serve(ctx)
	})
	return cmd
}
