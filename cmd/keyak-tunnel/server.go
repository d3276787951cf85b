package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/config"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/server"
)

func serverCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "server", Short: "Accept clients, and connect or listen for them",
		Long: `Accept the clients whose keys are listed, and connect or listen for them where a
rule allows it. With flags, all peers share the rules; a file gives each its own.

SIGHUP reloads the file and the keys, as do --watch and "keyak-tunnel reload".
SIGTERM lets open connections finish.`,
		Example: `  keyak-tunnel server --listen :7400 --key server.key --peer CLIENT_KEY --allow 127.0.0.1:5432
  keyak-tunnel server --listen :7400 --key server.key --peer CLIENT_KEY \
      --allow '*.internal:443' --allow 10.0.0.0/8:22 --allow-listen 127.0.0.1:8080
  keyak-tunnel server --config /etc/keyak-tunnel/server.toml`,
	}
	source := addFlags(cmd, config.ServerOptions())
	cmd.RunE = func(*cobra.Command, []string) error {
		return runService(source.Files, func() (*config.Server, error) { return config.LoadServer(*source) }, server.Start)
	}
	return cmd
}

func checkCommand() *cobra.Command {
	var file string
	cmd := &cobra.Command{
		Use: "check FILE", Short: "Validate a config file, and start nothing",
		Long:    "Validate a server's or a client's config file, and the key files that it names.\nIt opens no port and resolves no name.",
		Example: "  keyak-tunnel check server.toml && systemctl reload keyak-tunnel-server",
		RunE: func(cmd *cobra.Command, args []string) error {
			if file != "" {
				args = append(args, file)
			}
			if err := oneArg("FILE")(cmd, args); err != nil {
				return err
			}
			server, client, err := config.Load(args[0])
			if server != nil {
				err = server.CheckListeners()
			} else if client != nil {
				err = client.CheckListeners()
			}
			switch {
			case err != nil:
				return usageError{err}
			case server != nil:
				printWarnings(server.Warnings)
				_, err = fmt.Printf("ok: a server with %s, and the public key %v\n", count(len(server.Peers), "peer"), server.Key.Public())
				return err
			default:
				if len(client.Forwards) == 0 {
					client.Warnings = append(client.Warnings, "there are no forwards, so the file serves only for -W and ping")
				}
				printWarnings(client.Warnings)
				_, err = fmt.Printf("ok: a client with %s, and the public key %v\n", count(len(client.Forwards), "forward"), client.Key.Public())
				return err
			}
		},
	}
	cmd.Flags().StringVarP(&file, "config", "c", "", "the `FILE`, named as for server and client")
	return cmd
}

func count(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprint(n, " ", noun)
}
