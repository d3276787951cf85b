package main

import (
	"flag"
	"fmt"

	"github.com/keyaknet/keyaknet/channel"
)

// "names FILE KEY..." prints what a peer list's file says of each key.
func init() {
	commands["names"] = func() {
		peers := must(channel.LoadPeerList(flag.Arg(1)))
		for _, key := range flag.Args()[2:] {
			if name, ok := peers.Name(must(channel.ParsePublicKey(key))); ok {
				fmt.Printf("%q;", name)
			} else {
				fmt.Print("unlisted;")
			}
		}
	}
}
