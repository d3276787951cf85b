package main

import (
	"context"
	"errors"
	"runtime"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"
)

// A table is a group of rows in the report.
type table struct {
	title string
	rows  []row
}

// A row compares one thing that keyaknet does with the same done by a peer.
type row struct {
	name, peer   string
	unit         unit
	slow         bool // it gets a third of the rounds, and none to warm up
	ours, theirs contender

	// abreast is how many rounds run at once, with both contenders. It is for rows that
	// leave the CPU idle, and whose contenders start afresh. With 0, they take turns.
	abreast int
}

// A contender sets up what it needs, and leaves the tearing down to env.
type contender func(env *env) (trial, error)

// A trial works for about the given time, and returns a figure in the row's unit.
type trial func(time.Duration) (float64, error)

// afresh sets a contender up for each trial, so that none inherits from the last.
func afresh(setUp contender) contender {
	return func(outer *env) (trial, error) {
		return func(length time.Duration) (float64, error) {
			e := &env{tunnel: outer.tunnel}
			defer e.close()
			try, err := setUp(e)
			if err != nil {
				return 0, err
			}
			return try(length)
		}, nil
	}
}

type unit struct {
	name        string
	lowerIsBest bool
}

var (
	megabytesPerSecond = unit{"MB/s", false}
	megabitsPerSecond  = unit{"Mbit/s", false}
	perSecond          = unit{"/s", false}
	nanoseconds        = unit{"ns", true}
	microseconds       = unit{"µs", true}
	milliseconds       = unit{"ms", true}
	kibibytes          = unit{"KiB", true}
)

// An unavailable error says why a row cannot run on this machine.
type unavailable string

func (u unavailable) Error() string { return string(u) }

// An env collects what must be undone after a row.
type env struct {
	undo   []func()
	tunnel func() (path string, err error) // finds keyak-tunnel
}

func (e *env) after(f func()) { e.undo = append(e.undo, f) }

func (e *env) close() {
	for _, f := range slices.Backward(e.undo) {
		f()
	}
}

// A row that is not steady goes on until it is, within both of these bounds.
const (
	mostRounds = 4                // times the usual number
	mostExtra  = 15 * time.Second // after the usual rounds, to the start of the last
)

// measure alternates between the contenders, so that both meet the same noise.
func (r row) measure(ctx context.Context, opts options, tunnel func() (string, error)) (result, error) {
	res, e := result{row: r}, env{tunnel: tunnel}
	defer e.close()
	err := res.collect(ctx, &e, opts)
	if errors.As(err, &res.skipped) {
		err = nil
	}
	return res, err
}

func (res *result) collect(ctx context.Context, e *env, opts options) error {
	contenders := []contender{res.ours, res.theirs}
	if opts.profile != "" {
		contenders = contenders[:1]
	}
	var trials []trial
	for _, setUp := range contenders {
		try, err := setUp(e)
		if err != nil {
			return err
		}
		trials = append(trials, try)
	}
	rounds := opts.rounds
	if res.slow {
		rounds = (rounds + 2) / 3
	} else if _, err := res.play(trials, 1, opts.length); err != nil { // to warm up
		return err
	}
	more := func(limit int) error {
		figures, err := res.play(trials, min(max(res.abreast, 1), limit-len(res.ourRuns)), opts.length)
		res.ourRuns, res.peerRuns = append(res.ourRuns, figures[0]...), append(res.peerRuns, figures[1]...)
		return errors.Join(err, ctx.Err())
	}
	for len(res.ourRuns) < rounds {
		if err := more(rounds); err != nil {
			return err
		}
	}
	for began := time.Now(); len(trials) > 1 && !res.steady() && len(res.ourRuns) < mostRounds*rounds && time.Since(began) < mostExtra; {
		if err := more(mostRounds * rounds); err != nil {
			return err
		}
	}
	return nil
}

// play returns each contender's figures from some rounds.
func (r row) play(trials []trial, rounds int, length time.Duration) (figures [2][]float64, err error) {
	var group errgroup.Group
	group.SetLimit(max(1, r.abreast*len(trials)))
	for i, try := range trials {
		figures[i] = make([]float64, rounds)
		for round := range rounds {
			group.Go(func() (err error) {
				runtime.GC()
				figures[i][round], err = try(length)
				return err
			})
		}
	}
	return figures, group.Wait()
}

// secondsEach calls op for about length, and returns the mean time of a call.
func secondsEach(length time.Duration, op func() error) (float64, error) {
	began, calls := time.Now(), 0
	for batch := 1; time.Since(began) < length; batch = min(1+calls/8, 1000) {
		for range batch {
			if err := op(); err != nil {
				return 0, err
			}
		}
		calls += batch
	}
	return time.Since(began).Seconds() / float64(calls), nil
}

// throughput is a trial in MB/s of an op that handles size bytes.
func throughput(size int, op func() error) trial {
	return func(length time.Duration) (float64, error) {
		each, err := secondsEach(length, op)
		return float64(size) / 1e6 / each, err
	}
}

// duration is a trial of the time that op takes, in the given unit.
func duration(in time.Duration, op func() error) trial {
	return func(length time.Duration) (float64, error) {
		each, err := secondsEach(length, op)
		return each / in.Seconds(), err
	}
}

// timesOf calls op for about length, and returns the milliseconds of each call.
func timesOf(length, pause time.Duration, op func() error) (times []float64, err error) {
	for first := time.Now(); err == nil && (len(times) == 0 || time.Since(first) < length); time.Sleep(pause) {
		began := time.Now()
		err = op()
		times = append(times, time.Since(began).Seconds()*1e3)
	}
	return times, err
}
