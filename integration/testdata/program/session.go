package main

import (
	"context"
	"net"

	"github.com/keyaknet/keyaknet/mux"
)

func init() {
	causes["mux.ErrReset"], causes["mux.ErrLinkLost"] = mux.ErrReset, mux.ErrLinkLost
	stacks["mux"] = stack{
		server: func(channels net.Listener) end { return sessionEnd(mux.Server(must(channels.Accept()), nil)) },
		client: func(dial dialFunc) end { return sessionEnd(mux.Client(must(dial(context.Background())), nil)) },
	}
}

func sessionEnd(session *mux.Session, err error) end {
	return end{
		accept: must(session, err).Accept,
		open:   func(ctx context.Context, _, _ string) (net.Conn, error) { return session.Open(ctx) },
	}
}
