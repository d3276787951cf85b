package main

import (
	"context"
	"log"
	"net"
	"os"
	"os/signal"
	"syscall"

	"github.com/keyaknet/keyaknet/mux"
	"github.com/keyaknet/keyaknet/resume"
)

func init() {
	stacks["Dialer"] = stack{
		server: serviceEnd,
		client: func(dial dialFunc) end {
			return dialerEnd(func(ctx context.Context) (net.Conn, error) { return dial(ctx) })
		},
	}
	stacks["Dialer on resume"] = stack{
		server: func(channels net.Listener) end { return serviceEnd(resume.NewListener(channels, resumeConfig)) },
		client: func(dial dialFunc) end {
			return dialerEnd(func(ctx context.Context) (net.Conn, error) { return resume.Dial(ctx, dial, resumeConfig) })
		},
	}
}

// serviceEnd shuts down on SIGTERM, and then exits.
func serviceEnd(inner net.Listener) end {
	ln := mux.NewListener(inner, nil)
	stop := make(chan os.Signal, 1)
	signal.Notify(stop, syscall.SIGTERM)
	go func() {
		<-stop
		if err := ln.Shutdown(context.Background()); err != nil {
			log.Fatal(err)
		}
		os.Exit(0)
	}()
	return end{accept: ln.Accept}
}

func dialerEnd(dial func(context.Context) (net.Conn, error)) end {
	return end{open: mux.NewDialer(dial, nil).DialContext}
}
