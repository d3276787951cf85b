// Command keyak-tunnel forwards TCP, UDP and Unix sockets through a
// channel that both ends authenticate. "keyak-tunnel demo" shows it at
// work, and docs/tunnel.md is the manual.
package main

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/client"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/control"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
)

// The exit codes, which scripts depend on.
const (
	exitFailure     = 1
	exitUsage       = 2
	exitUnreachable = 3
	exitKeys        = 4
	exitTarget      = 5
	exitCut         = 6
	exitSignal      = 128 // plus the signal's number
)

const exitCodes = `Exit codes:
  0  success, or an orderly stop
  1  any other failure, such as a port that is in use
  2  bad flags, config file or key file
  3  no server could be reached (ping, -W), or nothing listens on the control socket
  4  an end refused a key or certificate, or the keys do not match (ping, -W)
  5  the target was not allowed or could not be reached (-W)
  6  the connection was cut before its end (-W)
On Unix, a crash ends the process by SIGABRT, and leaves no core.`

// flushLimit is how long an exit waits for a slow reader of standard error.
const flushLimit = 5 * time.Second

// A usageError is a fault in the flags or in the files that they name.
type usageError struct{ error }

func main() {
	prepareForCrashes()
	keepQuitIgnored()
	code := 0
	if err := rootCommand().Execute(); err != nil {
		for line := range strings.SplitSeq(err.Error(), "\n") {
			_, _ = fmt.Fprintln(stderr, "keyak-tunnel:", line)
		}
		code = exitCode(err)
	}
	stderr.Flush(flushLimit)
	os.Exit(code)
}

func is[E error](err error) bool {
	_, ok := errors.AsType[E](err)
	return ok
}

func exitCode(err error) int {
	switch link, noLink := errors.AsType[*client.LinkError](err); {
	case is[usageError](err), is[control.InputError](err):
		return exitUsage
	case noLink && link.Keys():
		return exitKeys
	case noLink, errors.Is(err, control.ErrNotRunning):
		return exitUnreachable
	case is[*wire.Refusal](err):
		return exitTarget
	case is[*client.CutError](err):
		return exitCut
	}
	return exitFailure
}

func rootCommand() *cobra.Command {
	cobra.EnableCommandSorting = false
	root := &cobra.Command{
		Use:   "keyak-tunnel",
		Short: "Forward ports through a secure channel",
		Long: `keyak-tunnel forwards TCP, UDP and Unix sockets through one encrypted link, with
a key or a certificate at each end. Nothing is reachable unless the server
allows it.

` + exitCodes,
		Example: `  keyak-tunnel demo
  keyak-tunnel keygen server.key
  keyak-tunnel server --listen :7400 --key server.key --peer CLIENT_KEY --allow 127.0.0.1:5432
  keyak-tunnel client --server example.com:7400 --server-key SERVER_KEY --key client.key -L 5432:127.0.0.1:5432`,
		Version:       version(),
		SilenceErrors: true, SilenceUsage: true, SuggestionsMinimumDistance: 2,
		Args: unknownCommand,
		RunE: func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		if strings.Contains(err.Error(), "-----") { // pflag quotes the whole argument
			err = errors.New("an argument is the text of a PEM file; give a private key as a path, and a public key in base64")
		}
		return usage(cmd, err)
	})
	root.AddCommand(demoCommand(), keygenCommand(), pubkeyCommand(), serverCommand(), clientCommand(),
		pingCommand(), checkCommand(), statusCommand(), reloadCommand(), dropCommand(), manualCommand(), versionCommand())
	return root
}

func usage(cmd *cobra.Command, err error) error {
	return usageError{fmt.Errorf("%w (see \"%s --help\")", err, cmd.CommandPath())}
}

func unknownCommand(cmd *cobra.Command, args []string) error {
	if len(args) == 0 {
		return nil
	}
	if like := cmd.SuggestionsFor(args[0]); len(like) > 0 {
		return usage(cmd, fmt.Errorf("unknown command; did you mean %q?", like[0]))
	}
	return usage(cmd, errors.New("unknown command"))
}

// Unlike cobra's checks, these quote no argument: a stray one may be a secret.

func noArgs(cmd *cobra.Command, args []string) error {
	switch {
	case len(args) == 0:
		return nil
	case cmd.Flags().Lookup("config") == nil:
		return usage(cmd, errors.New("this command takes no arguments"))
	}
	return usage(cmd, errors.New("there is an argument without a flag; name a config file with --config, and repeat a flag to give it several values"))
}

// oneArg accepts exactly one argument, which the help calls name.
func oneArg(name string) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) != 1 {
			return usage(cmd, errors.New("want one "+name))
		}
		return nil
	}
}
