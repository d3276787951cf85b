package main

import (
	"errors"
	"io"
	"net"
	"time"

	"github.com/prometheus/procfs"
	"golang.org/x/sync/errgroup"

	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

const burstSize = 96 << 10

// residentMemory gives the KiB by which each of n connections raises the peak
// resident memory of a tunnel's process, at the end where that is more. Each
// connection makes two round trips, and then all echo size bytes at once. A peak
// cannot be undone, so each trial starts a tunnel of its own.
func residentMemory(start forwarder, n, size int) contender {
	measure := func(outer *env) (float64, error) {
		e := &env{tunnel: outer.tunnel}
		defer e.close()
		r, err := readyRoute(e, onLoopback, start)
		if err != nil {
			return 0, err
		}
		before, err := r.peakMemory()
		if err != nil {
			return 0, err
		}
		conns, err := r.connectMany(n)
		if err == nil && size > 0 {
			err = echoAtOnce(conns, size)
		}
		if err != nil {
			return 0, err
		}
		after, err := r.peakMemory()
		var growth uint64
		for i := range after {
			growth = max(growth, after[i]-min(before[i], after[i]))
		}
		return float64(growth) / 1024 / float64(n), err
	}
	return func(e *env) (trial, error) {
		return func(time.Duration) (float64, error) { return measure(e) }, nil
	}
}

// peakMemory returns the most bytes that each of l's servers has had resident.
func (l *lab) peakMemory() (peaks []uint64, err error) {
	for _, server := range l.servers {
		proc, err := procfs.NewProc(server.Pid)
		if err != nil {
			return nil, unavailable("this system has no /proc")
		}
		status, err := proc.NewStatus()
		if err != nil {
			return nil, err
		}
		peaks = append(peaks, status.VmHWM)
	}
	return peaks, nil
}

// connectMany returns connections that have each made two round trips.
func (r *route) connectMany(n int) ([]net.Conn, error) {
	conns := make([]net.Conn, n)
	var group errgroup.Group
	group.SetLimit(visitorsAtOnce)
	for i := range conns {
		group.Go(func() (err error) {
			if conns[i], err = r.connect(); err != nil {
				return err
			}
			// The first message may go with the request, and not through the relay.
			return errors.Join(roundTrip(conns[i]), roundTrip(conns[i]))
		})
	}
	err := group.Wait()
	for _, conn := range conns {
		if conn != nil {
			r.after(func() { conn.Close() })
		}
	}
	return conns, err
}

func echoAtOnce(conns []net.Conn, size int) error {
	data := make([]byte, size)
	var group errgroup.Group
	for _, conn := range conns {
		group.Go(func() error { return testnet.Write(conn, data) })
		group.Go(func() error {
			_, err := io.CopyN(io.Discard, conn, int64(size))
			return err
		})
	}
	return group.Wait()
}
