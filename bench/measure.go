package main

import (
	"context"
	"errors"
	"runtime"
	"slices"
	"time"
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

// A result holds a figure for each round. A ratio above 1 is in our favour.
type result struct {
	row
	skipped                   unavailable
	ourRuns, peerRuns, ratios []float64
}

// measure alternates between the contenders, so that both meet the same noise.
func (r row) measure(ctx context.Context, opts options, tunnel func() (string, error)) (res result, err error) {
	res.row = r
	e := env{tunnel: tunnel}
	defer e.close()
	contenders := []contender{r.ours, r.theirs}
	if opts.profile != "" {
		contenders = contenders[:1]
	}
	trials := make([]trial, len(contenders))
	for i, setUp := range contenders {
		if trials[i], err = setUp(&e); errors.As(err, &res.skipped) {
			return res, nil
		} else if err != nil {
			return res, err
		}
	}
	first, rounds := -1, opts.rounds // round -1 warms up
	if r.slow {
		first, rounds = 0, (rounds+2)/3
	}
	for round := first; round < rounds; round++ {
		var figures [2]float64
		for i, try := range trials {
			runtime.GC()
			figures[i], err = try(opts.length)
			if errors.As(err, &res.skipped) {
				return res, nil
			}
			if err := errors.Join(err, ctx.Err()); err != nil {
				return res, err
			}
		}
		switch {
		case round < 0:
		case len(trials) == 1:
			res.ourRuns = append(res.ourRuns, figures[0])
		default:
			res.add(figures[0], figures[1])
		}
	}
	return res, nil
}

func (res *result) add(ours, theirs float64) {
	ratio := ours / theirs
	if res.unit.lowerIsBest {
		ratio = theirs / ours
	}
	res.ourRuns, res.peerRuns, res.ratios = append(res.ourRuns, ours), append(res.peerRuns, theirs), append(res.ratios, ratio)
}

func quantile(figures []float64, q float64) float64 {
	sorted := slices.Sorted(slices.Values(figures))
	at := q * float64(len(sorted)-1)
	low := int(at)
	return sorted[low] + (at-float64(low))*(sorted[min(low+1, len(sorted)-1)]-sorted[low])
}

func median(figures []float64) float64 { return quantile(figures, 0.5) }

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
