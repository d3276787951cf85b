package main

import (
	"context"
	"flag"
	"net"

	"github.com/keyaknet/keyaknet/mux"
	"github.com/keyaknet/keyaknet/resume"
)

var resumeConfig = &resume.Config{OnEvent: func(_ *resume.Conn, e resume.Event) { logger.Info("link " + e.Kind.String()) }}

func init() {
	flag.DurationVar(&resumeConfig.Grace, "resume-grace", 0, "resume.Config.Grace")
	flag.DurationVar(&resumeConfig.RekeyInterval, "rekey-interval", 0, "resume.Config.RekeyInterval")
	causes["resume.ErrReset"], causes["resume.ErrSessionLost"] = resume.ErrReset, resume.ErrSessionLost
	stacks["resume"] = stack{
		server: func(channels net.Listener) end { return end{accept: resume.NewListener(channels, resumeConfig).Accept} },
		client: func(dial dialFunc) end {
			return end{open: func(ctx context.Context, _, _ string) (net.Conn, error) { return resume.Dial(ctx, dial, resumeConfig) }}
		},
	}
	stacks["mux on resume"] = stack{
		server: func(channels net.Listener) end {
			return sessionEnd(mux.Server(must(resume.NewListener(channels, resumeConfig).Accept()), nil))
		},
		client: func(dial dialFunc) end {
			return sessionEnd(mux.Client(must(resume.Dial(context.Background(), dial, resumeConfig)), nil))
		},
	}
}
