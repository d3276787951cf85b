package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/spf13/cobra"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/config"
)

func keygenCommand() *cobra.Command {
	return &cobra.Command{
		Use: "keygen FILE", Short: "Write a new private key, and print its public key",
		Long: `Write a new private key to FILE, which only you can read, and print its public key.
An existing file is never overwritten. The file stays on this host; the public key
goes to the other end.`,
		Example: "  keyak-tunnel keygen client.key > client.pub",
		Args:    oneArg("FILE"),
		RunE: func(_ *cobra.Command, args []string) error {
			key, err := channel.GenerateKey()
			if err == nil {
				err = key.Save(args[0])
			}
			if errors.Is(err, fs.ErrExist) {
				return fmt.Errorf(`%s exists and is left as it is; choose another name, or see its public key with "keyak-tunnel pubkey %[1]s"`, args[0])
			}
			if err == nil {
				_, err = fmt.Println(key.Public())
			}
			return err
		},
	}
}

func pubkeyCommand() *cobra.Command {
	return &cobra.Command{
		Use: "pubkey FILE", Short: "Print the public key of a private key",
		Long:    `Print the public key of the private key in FILE, which may come from keygen,` + "\n" + `"openssl genpkey -algorithm X25519" or "wg genkey".`,
		Example: "  keyak-tunnel pubkey server.key",
		Args:    oneArg("FILE"),
		RunE: func(_ *cobra.Command, args []string) error {
			key, warnings, err := config.LoadKey(args[0])
			if err != nil {
				return usageError{err}
			}
			printWarnings(warnings)
			_, err = fmt.Println(key.Public())
			return err
		},
	}
}

func printWarnings(warnings []string) {
	for _, w := range warnings {
		fmt.Fprintln(os.Stderr, "keyak-tunnel: warning:", w)
	}
}
