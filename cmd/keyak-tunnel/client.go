package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"syscall"
	"time"

	"github.com/spf13/cobra"
	"go.uber.org/zap"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/client"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/config"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/control"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/report"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
	"github.com/keyaknet/keyaknet/internal/pki"
)

func clientCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "client", Short: "Forward ports through a server",
		Long: `Forward ports through a server. -L, -R, -D and -W take OpenSSH's forms, where a
socket's path can replace either address, and listen on loopback unless told
otherwise. In -L and -R, both ports may be ranges, and /udp at the end means UDP.
The client starts without its server, and reconnects by itself.

SIGHUP reloads the file and the keys, as do --watch and "keyak-tunnel reload".
SIGTERM lets open connections finish.`,
		Example: `  keyak-tunnel client --server example.com:7400 --server-key SERVER_KEY --key client.key -L 5432:127.0.0.1:5432
  keyak-tunnel client --server example.com:7400 --server-name example.com --ca ca.pem \
      --cert client.pem --cert-key client-key.pem -L 5432:127.0.0.1:5432
  keyak-tunnel client --config client.toml -R 8080:localhost:3000 -D 1080
  keyak-tunnel client --config client.toml -L 5353:10.0.0.2:53/udp -L 8000-8010:10.0.0.7:8000-8010
  ssh -o ProxyCommand='keyak-tunnel client --config client.toml -W [%h]:%p' 10.0.0.7`,
	}
	source := addFlags(cmd, config.ClientOptions())
	stdio := cmd.Flags().StringP("stdio", "W", "", "join standard input and output to `HOST:PORT`, and run no other forward")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if cmd.Flags().Changed("stdio") {
			return runStdio(cmd, source, *stdio)
		}
		started := false
		return runService(source.Files, func() (*config.Client, error) {
			cfg, err := config.LoadClient(*source)
			if err == nil && len(cfg.Forwards) == 0 && !started { // a reload may remove the last
				err = errors.New("nothing to forward: give -L, -R, -D or -W, or local, reverse or socks in the file")
			}
			started = true
			return cfg, err
		}, client.Start)
	}
	return cmd
}

// stdioGrace lets -W finish after a signal: ssh sends SIGHUP as it closes the pipes.
const stdioGrace = time.Second

func runStdio(cmd *cobra.Command, source *config.Source, spec string) error {
	for _, flag := range []string{"local", "reverse", "socks", "admin", "control", "watch"} {
		if cmd.Flags().Changed(flag) {
			return usage(cmd, fmt.Errorf("-W carries one connection, and cannot go with --%s", flag))
		}
	}
	target, err := endpoint.ParseTarget(spec)
	if _, udp := endpoint.CutUDP(spec); err != nil && (udp || endpoint.HasStrayProtocol(spec)) {
		err = errors.New("want HOST:PORT, which is TCP; for UDP, use -L with /udp at its end")
	}
	if err == nil {
		err = endpoint.CheckRemote(target)
	}
	if err != nil {
		return usageError{fmt.Errorf("-W: %w", err)}
	}
	cfg, err := config.LoadClient(*source)
	if err != nil {
		return usageError{err}
	}

	signals := make(chan os.Signal, 2)
	catchFatal(signals, os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	ignoreOutputSignals()
	ctx, drain := context.WithCancel(cmd.Context())
	defer drain()
	go func() {
		var graceOver <-chan time.Time
		sig := <-signals
		if drain(); sig != syscall.SIGTERM {
			graceOver = time.After(stdioGrace)
		}
		select {
		case <-graceOver:
		case sig = <-signals:
		}
		exitBy(sig)
	}()
	reporter := report.New(newLogger(&cfg.Common).Logger, version())
	return client.Stdio(ctx, cfg, socket.System{}, reporter, target, os.Stdin, stdout{os.Stdout})
}

type stdout struct{ *os.File }

func (s stdout) Close() error { return socket.CloseOutput(s.File) }

func pingCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "ping", Short: "Ask whether each server is reachable and accepts this client",
		Long: `Make a link to each server, and print the round trip and what was negotiated.
The exit code is 0 only if every server accepts this key or certificate.`,
		Example: `  keyak-tunnel ping --server example.com:7400 --server-key SERVER_KEY --key client.key
  keyak-tunnel ping --config client.toml`,
	}
	source := addFlags(cmd, only(config.ClientOptions(), "key", "psk", "cert", "cert_key", "ca", "server", "server_key", "server_name", "tls_ca", "header", "proxy", "connect_timeout"))
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		cfg, err := config.LoadClient(*source)
		if err != nil {
			return usageError{err}
		}
		printWarnings(cfg.Warnings)
		shown := "certificate"
		if cfg.HasKeyFile() {
			shown = "key"
		}
		var failures []error
		for _, server := range cfg.Servers {
			pong, err := client.Ping(cmd.Context(), cfg, socket.System{}, unlogged(), server)
			if err != nil {
				failures = append(failures, err)
				continue
			}
			fmt.Printf("%v accepts this %s\n", server, shown)
			printPong(pong)
		}
		return errors.Join(failures...)
	}
	return cmd
}

// unlogged returns a reporter for a command that prints its own results.
func unlogged() *report.Reporter { return report.New(zap.NewNop(), version()) }

func printPong(p client.Pong) {
	printRow("server key", "%v", p.Peer)
	if p.PeerName != "" {
		printRow("server name", "%q expires %s", p.PeerName, control.FormatExpiry(pki.Of(p.ConnectionState).PeerEnd()))
	}
	printRow("server", "keyak-tunnel %s, speaking %s", p.Version, p.NegotiatedProtocol)
	printRow("handshake", "Noise %s with X25519 and ML-KEM-768, link up in %v", p.Pattern, p.Setup.Round(time.Microsecond))
	printRow("cipher", "Keyak %v, on the %s kernel", p.Instance, p.Instance.Kernel())
	printRow("round trip", "%v", p.RoundTrip.Round(time.Microsecond))
}

func printRow(label, format string, args ...any) {
	fmt.Printf("  %-11s %s\n", label, fmt.Sprintf(format, args...))
}
