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
	"iter"
	"os"
	"os/signal"
	"path/filepath"
	"regexp"
	"runtime/pprof"
	"slices"
	"strings"
	"sync"
	"time"
)

type options struct {
	only    *regexp.Regexp
	rounds  int
	length  time.Duration
	tunnel  string // the program to measure; if empty, it is built
	pgo     string // the profile that guides that build
	profile string
}

func main() {
	opts := options{only: regexp.MustCompile("")}
	flag.Func("only", "run the rows for which `regexp` matches \"TABLE: NAME / PEER\"", func(expr string) (err error) {
		opts.only, err = regexp.Compile(expr)
		return err
	})
	flag.IntVar(&opts.rounds, "rounds", 7, "how often to alternate between keyaknet and the peer; slow rows take a third, and noisy ones more")
	flag.DurationVar(&opts.length, "time", 200*time.Millisecond, "the length of one measurement; slow rows take multiples, and iperf3 whole seconds")
	flag.StringVar(&opts.tunnel, "tunnel", "", "measure the keyak-tunnel in `file`, and not that of this checkout")
	flag.StringVar(&opts.pgo, "pgo", "deploy/keyak-tunnel.pgo", "build keyak-tunnel with the profile in `file`, as a release is built, or with none for \"off\"")
	flag.StringVar(&opts.profile, "cpuprofile", "", "write a profile to `file`, and leave the peers out")
	list := flag.Bool("list", false, "name the rows, and measure nothing")
	page := flag.String("chart", "", "print the chart of the tables in `file`, and measure nothing")
	update := flag.String("update", "", "also put the results into the page in `file`, and draw its chart anew")
	flag.Parse()

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	var err error
	switch {
	case *page != "":
		err = printChart(os.Stdout, *page)
	case *list:
		for title, r := range selected(opts.only) {
			fmt.Println(fullName(title, r))
		}
	case *update != "":
		var measured strings.Builder
		if err = run(ctx, io.MultiWriter(os.Stdout, &measured), opts); measured.Len() > 0 {
			err = errors.Join(err, updatePage(*update, measured.String())) // a late failure loses no row
		}
	default:
		err = run(ctx, os.Stdout, opts)
	}
	if stop(); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func tables() []table {
	return []table{
		{"The tunnel on a real link", distantRows()},
		{"The tunnel on loopback", tunnelRows()},
		{"The tunnel when idle", idleRows()},
		{"The library on loopback", slices.Concat(connRows(), certificateRows(), grpcRows())},
		{"The cipher", cipherRows()},
		{"Kernels", kernelRows()},
	}
}

func fullName(title string, r row) string { return title + ": " + r.name + " / " + r.peer }

// selected yields the rows that match, each with the title of its table.
func selected(only *regexp.Regexp) iter.Seq2[string, row] {
	return func(yield func(string, row) bool) {
		for _, t := range tables() {
			for _, r := range t.rows {
				if only.MatchString(fullName(t.title, r)) && !yield(t.title, r) {
					return
				}
			}
		}
	}
}

func run(ctx context.Context, w io.Writer, opts options) (err error) {
	if opts.rounds < 1 || opts.length <= 0 {
		return errors.New("-rounds and -time must be positive")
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

	var whole env
	defer whole.close()
	tunnel := sync.OnceValues(func() (string, error) {
		if opts.tunnel != "" {
			return filepath.Abs(opts.tunnel)
		}
		return buildTunnel(&whole, opts.pgo)
	})

	out := report{w: w}
	out.machine()
	for title, r := range selected(opts.only) {
		res, err := r.measure(ctx, opts, tunnel)
		if err != nil {
			return fmt.Errorf("%s: %w", r.name, err)
		}
		out.row(title, res)
	}
	if out.title == "" {
		return errors.New("-only matches no row; -list names them")
	}
	return nil
}
