// Command bench measures each layer of keyaknet beside its peer, and prints the
// tables of docs/performance.md. From the root of the repository:
//
//	go run ./bench
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"regexp"
	"runtime/pprof"
	"time"
)

type options struct {
	only    *regexp.Regexp
	rounds  int
	length  time.Duration
	chart   string
	profile string
}

func main() {
	opts := options{only: regexp.MustCompile("")}
	flag.Func("only", "run the rows whose name matches `regexp`", func(expr string) (err error) {
		opts.only, err = regexp.Compile(expr)
		return err
	})
	flag.IntVar(&opts.rounds, "rounds", 9, "how often to alternate between keyaknet and the peer")
	flag.DurationVar(&opts.length, "time", 400*time.Millisecond, "the length of one measurement; iperf3 takes whole seconds")
	flag.StringVar(&opts.chart, "svg", "", "also draw the headline ratios into `file`")
	flag.StringVar(&opts.profile, "cpuprofile", "", "write a profile to `file`, and leave the peers out")
	flag.Parse()

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	err := run(ctx, os.Stdout, opts)
	if stop(); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func tables() []table {
	return []table{
		{"Each layer", append(cipherRows(), append(connRows(), tunnelRow("ssh -L, aes128-gcm", "Tunnel, iperf3", startSSH))...)},
		{"Under load", append(loadRows(), tunnelRow("stunnel", "", startStunnel))},
		{"Kernels", kernelRows()},
		{"Where we lose", cipherLosses()},
	}
}

func run(ctx context.Context, w io.Writer, opts options) (err error) {
	if opts.rounds < 1 || opts.length <= 0 {
		return errors.New("-rounds and -time must be positive")
	}
	if opts.profile != "" && opts.chart != "" {
		return errors.New("-svg needs the peers, which -cpuprofile leaves out")
	}
	if opts.profile != "" {
		file, createErr := os.Create(opts.profile)
		if createErr != nil {
			return createErr
		}
		defer func() { err = errors.Join(err, file.Close()) }()
		if err := pprof.StartCPUProfile(file); err != nil {
			return err
		}
		defer pprof.StopCPUProfile()
	}

	out := report{w: w}
	out.machine(opts)
	var results []result
	for _, t := range tables() {
		for _, r := range t.rows {
			if !opts.only.MatchString(r.name) {
				continue
			}
			res, err := r.measure(ctx, opts)
			if err != nil {
				return fmt.Errorf("%s: %w", r.name, err)
			}
			out.row(t.title, res)
			results = append(results, res)
		}
	}
	switch {
	case len(results) == 0:
		return errors.New("-only matches no row")
	case opts.chart != "":
		return os.WriteFile(opts.chart, chart(results), 0o644)
	}
	return nil
}
