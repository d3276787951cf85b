package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/config"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/control"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/server"
)

func serverCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "server", Short: "Accept clients, and connect or listen for them",
		Long: `Accept the clients whose keys or certificates' names are listed, and connect or
listen for them where a rule allows it. With flags, all peers share the rules; a
file gives each its own.

SIGHUP reloads the file and the keys, as do --watch and "keyak-tunnel reload".
SIGTERM lets open connections finish.`,
		Example: `  keyak-tunnel server --listen :7400 --key server.key --peer CLIENT_KEY --allow 127.0.0.1:5432
  keyak-tunnel server --listen :7400 --key server.key --peer CLIENT_KEY \
      --allow '*.internal:443' --allow 10.0.0.0/8:22 --allow-listen 127.0.0.1:8080
  keyak-tunnel server --listen :7400 --cert server.pem --cert-key server-key.pem --ca ca.pem \
      --peer-name '*.fleet.example.com' --allow 127.0.0.1:5432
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
		Long:    "Validate a server's or a client's config file, and the files that it names, and\nprint when each certificate expires. It opens no port and resolves no name.",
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
				return printChecked(&server.Common, "a server with "+count(server.NumPeers(), "peer"), server.Expiries())
			default:
				if len(client.Forwards) == 0 {
					client.Warnings = append(client.Warnings, "there are no forwards, so the file serves only for -W and ping")
				}
				return printChecked(&client.Common, "a client with "+count(len(client.Forwards), "forward"), client.Expiries())
			}
		},
	}
	cmd.Flags().StringVarP(&file, "config", "c", "", "the `FILE`, named as for server and client")
	return cmd
}

func printChecked(cfg *config.Common, what string, expiries []config.Expiry) error {
	printWarnings(cfg.Warnings)
	if cfg.HasKeyFile() {
		what += fmt.Sprint(", and the public key ", cfg.Key.Public())
	}
	_, err := fmt.Println("ok:", what)
	for _, e := range expiries {
		printRow(e.Setting, "%q expires %s", e.Name, control.FormatExpiry(e.End))
	}
	return err
}

func count(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprint(n, " ", noun)
}
