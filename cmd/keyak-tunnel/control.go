package main

import (
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/config"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/control"
)

// controlCommand gives cmd the two flags that lead to a control socket, and has it
// run with a client of that socket and with its argument, if it has one.
func controlCommand(cmd *cobra.Command, run func(c control.Client, peer string) error) *cobra.Command {
	var file, socket string
	cmd.Flags().SortFlags = false
	cmd.Flags().StringVar(&socket, "control", "", "the control `SOCKET` of the server or client")
	cmd.Flags().StringVarP(&file, "config", "c", "", "take the socket from the config `FILE`")
	cmd.ValidArgsFunction = cobra.NoFileCompletions
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		source := config.Source{File: file}
		if socket != "" {
			source.Flags = map[string][]string{"control": {socket}}
		} else if file == "" {
			return usage(cmd, errors.New("give --control SOCKET, or --config FILE with a file that sets control"))
		}
		path, err := config.ControlSocket(source)
		if err != nil {
			return usageError{err}
		}
		return run(control.Client{Path: path}, strings.TrimSpace(strings.Join(args, "")))
	}
	return cmd
}

func statusCommand() *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use: "status [PEER]", Short: "Show the links, forwards and connections of a running tunnel",
		Long: `Show the peers, links, forwards and open connections of a running server or client,
or those of one PEER. Each table shows its troubled and busiest rows, and counts
the rest. --json has them all.`,
		Example: `  keyak-tunnel status --config /etc/keyak-tunnel/server.toml
  keyak-tunnel status --control ./control --json laptop`,
		Args: func(cmd *cobra.Command, args []string) error {
			if len(args) > 1 {
				return usage(cmd, errors.New("want at most one PEER"))
			}
			return nil
		},
	}
	controlCommand(cmd, func(c control.Client, peer string) error {
		if asJSON {
			text, err := c.StatusJSON(cmd.Context(), peer)
			if err == nil {
				_, err = fmt.Printf("%s\n", text)
			}
			return err
		}
		status, err := c.Status(cmd.Context(), peer)
		if err == nil {
			_, err = fmt.Print(status.Summary())
		}
		return err
	})
	cmd.Flags().BoolVar(&asJSON, "json", false, "print everything, as JSON")
	return cmd
}

func reloadCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "reload", Short: "Make a running tunnel read its files again",
		Long: `Make a running server or client read its config file and key files again, and wait
for the result. If they have faults, nothing changes; the faults are printed, and
the exit code is 2.`,
		Example: "  keyak-tunnel reload --config /etc/keyak-tunnel/server.toml",
		Args:    noArgs,
	}
	return controlCommand(cmd, func(c control.Client, _ string) error {
		warnings, err := c.Reload(cmd.Context())
		if err != nil {
			return err
		}
		printWarnings(warnings)
		_, err = fmt.Println("reloaded")
		return err
	})
}

func dropCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "drop PEER", Short: "End a peer's links and connections now",
		Long: `End the links and connections of PEER now. They cannot be resumed, but the peer may
connect again unless it is removed from the settings.

At a server, PEER is a peer's name or public key, or the name in a client's
certificate. At a client, it is a server's address, as status shows it.`,
		Example: "  keyak-tunnel drop --config /etc/keyak-tunnel/server.toml laptop",
		Args:    oneArg("PEER"),
	}
	return controlCommand(cmd, func(c control.Client, peer string) error {
		links, err := c.Drop(cmd.Context(), peer)
		if err == nil {
			_, err = fmt.Println("dropped", count(links, "link"))
		}
		return err
	})
}
