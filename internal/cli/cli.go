// Package cli is the caddy respcache command, which importing it registers. It
// reaches a running Caddy only through the admin API.
package cli

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"

	caddycmd "github.com/caddyserver/caddy/v2/cmd"
	"github.com/spf13/cobra"

	"github.com/respcache/respcache/internal/terminal"
)

func init() {
	caddycmd.RegisterCommand(caddycmd.Command{
		Name:  "respcache",
		Usage: "<command>",
		Short: "Purges and inspects the response cache of a running Caddy",
		Long: `
Purges and inspects the response cache of a running Caddy, through its admin
endpoint. The endpoint is found as 'caddy reload' finds it: from --address, else
from the file given with --config, else at the default address.

Exit codes:
  0  done
  1  Caddy could not be reached, or failed
  2  a mistake in the command or its input; nothing was purged
  3  the purge is in force on this node, but not yet on all of its cluster`,
		CobraFunc: defineCommand,
	})
}

// The exit codes of the commands. Any other error gives 1.
const (
	exitUsage   = 2
	exitPending = 3
)

// exitError is an error with an exit code of its own.
type exitError struct {
	code int
	error
}

func usageErrorf(format string, args ...any) error {
	return exitError{exitUsage, fmt.Errorf(format, args...)}
}

// invocation is what a command runs with.
type invocation struct {
	admin *adminClient
	args  []string
	json  bool // --json
	stdin io.Reader
	// stderr takes progress and hints, so that stdout can be piped.
	stdout, stderr io.Writer
}

// anyNumber is the count of arguments of a command that takes a list.
const anyNumber = -1

// withJSON gives cmd the flag that printResult obeys.
func withJSON(cmd *cobra.Command) *cobra.Command {
	cmd.Flags().Bool("json", false, "Print JSON")
	return cmd
}

// printResult prints value as format spells it, or with --json as JSON.
func printResult[T any](in invocation, value T, format func(T) string) error {
	if !in.json {
		_, err := io.WriteString(in.stdout, format(value))
		return err
	}
	data, err := json.MarshalIndent(value, "", "  ")
	if err == nil {
		_, err = fmt.Fprintln(in.stdout, terminal.SafeJSON(data))
	}
	return err
}

func defineCommand(root *cobra.Command) {
	flags := root.PersistentFlags()
	flags.String("address", "", "Address of the admin endpoint, if not the default")
	flags.StringP("config", "c", "", "Configuration file to read the admin address from")
	flags.StringP("adapter", "a", "", "Name of the config adapter for --config")
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		return commandExit(cmd, usageErrorf("%w; see %s --help", err, cmd.CommandPath()))
	})
	root.RunE = func(cmd *cobra.Command, args []string) error {
		if len(args) == 0 {
			return cmd.Help()
		}
		return commandExit(cmd, usageErrorf("unknown command %q; the commands are purge, stats, entries, explain and ui", args[0]))
	}
	root.AddCommand(purgeCommand(), statsCommand(), entriesCommand(), explainCommand(), uiCommand())
}

// runCommand adapts a command that takes so many arguments to cobra.
func runCommand(arguments int, run func(context.Context, invocation) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		if arguments != anyNumber && len(args) != arguments {
			return commandExit(cmd, usageErrorf("wrong number of arguments; usage: caddy respcache %s", cmd.Use))
		}
		admin, err := newAdminClient(caddycmd.Flags{FlagSet: cmd.Flags()})
		if err != nil {
			return commandExit(cmd, exitError{exitUsage, err})
		}
		asJSON, _ := cmd.Flags().GetBool("json") // false for a command without the flag
		return commandExit(cmd, run(cmd.Context(), invocation{
			admin: admin, args: args, json: asJSON, stdin: cmd.InOrStdin(), stdout: cmd.OutOrStdout(), stderr: cmd.ErrOrStderr(),
		}))
	}
}

// commandExit prints err as a plain line, and returns what makes Caddy exit with its code.
func commandExit(cmd *cobra.Command, err error) error {
	if err == nil {
		return nil
	}
	cmd.SilenceErrors, cmd.SilenceUsage = true, true
	cmd.PrintErrln("respcache:", terminal.Safe(err.Error()))
	if exit, ok := errors.AsType[exitError](err); ok {
		// Caddy takes an exit code only from this wrapper.
		return caddycmd.WrapCommandFuncForCobra(func(caddycmd.Flags) (int, error) { return exit.code, nil })(cmd, nil)
	}
	return err
}
