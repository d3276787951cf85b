// Chat is a chat room for the terminal. Start a server, and then a client for
// each person:
//
//	go run ./examples/chat server
//	go run ./examples/chat client -name alice
//
// Anyone who can reach the server may join, under any name. The key beside the
// name is what tells people apart. The server reads every message.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"path/filepath"
	"syscall"
)

const usage = `usage: chat server [-addr HOST:PORT] [-dir FOLDER]
       chat client [-addr HOST:PORT] [-dir FOLDER] -name NAME`

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal is not caught
	if err := run(ctx, os.Args[1:], os.Stdin, os.Stdout); err != nil {
		fmt.Fprintln(os.Stderr, "chat:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, args []string, in io.Reader, out io.Writer) error {
	flags := flag.NewFlagSet("chat", flag.ContinueOnError)
	flags.SetOutput(io.Discard)
	addr := flags.String("addr", "127.0.0.1:7500", "the server's `address`")
	dir := flags.String("dir", defaultDir(), "the `folder` of keys and pins")
	name := flags.String("name", "", "a client's `name` in the room; each has its own key")

	var mode string
	if len(args) > 0 && (args[0] == "server" || args[0] == "client") {
		mode, args = args[0], args[1:]
	}
	switch err := flags.Parse(args); {
	case errors.Is(err, flag.ErrHelp):
		_, _ = fmt.Fprintln(out, usage)
		flags.SetOutput(out)
		flags.PrintDefaults()
		return nil
	case err != nil:
		return fmt.Errorf("%w\n%s", err, usage)
	case mode == "" || flags.NArg() > 0:
		return errors.New("give server or client, and then only flags\n" + usage)
	case *dir == "":
		return errors.New("give -dir, a folder for keys and pins")
	case mode == "server":
		return runServer(ctx, *addr, *dir, out)
	}
	return runClient(ctx, *addr, *dir, *name, in, out)
}

// defaultDir is empty if the user has no folder for configuration.
func defaultDir() string {
	dir, err := os.UserConfigDir()
	if err != nil {
		return ""
	}
	return filepath.Join(dir, "keyaknet-chat")
}
