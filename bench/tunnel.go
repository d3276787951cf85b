package main

import (
	"encoding/json"
	"fmt"
	"strconv"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
)

const visitorsAtOnce = 16

// tunnelRows measure the tunnel where only the CPU limits it.
func tunnelRows() []row {
	const (
		bulk, trip = "Tunnel, iperf3", "Tunnel, 64-byte round trip"
		short      = "Tunnel, short connections, 16 at a time"
		noResume   = "the same with `resume_timeout = 0`"
		overTCP    = "the same over TCP"
	)
	ours, withoutResume := keyakTunnel(), keyakTunnel("--resume-timeout", "0")
	trips := func(start forwarder) contender { return visiting(onLoopback, start, visitorTrips) }
	visits := func(start forwarder) contender { return visiting(onLoopback, start, shortVisits) }
	memory := func(name string, size int) row {
		return row{name: "Tunnel, memory for each of 4,000 connections, " + name, peer: "stunnel, with 400", unit: kibibytes, slow: true,
			ours: residentMemory(ours, 4000, size), theirs: residentMemory(startStunnel, 400, size)} // each of its is a handshake
	}
	return []row{
		{name: bulk, peer: sshName, unit: megabytesPerSecond, ours: iperf(ours), theirs: iperf(startSSH)},
		{name: bulk, peer: "stunnel", unit: megabytesPerSecond, slow: true, ours: iperf(ours), theirs: iperf(startStunnel)},
		{name: trip, peer: sshName, unit: microseconds, ours: trips(ours), theirs: trips(startSSH)},
		{name: short, peer: sshName, unit: perSecond, ours: visits(ours), theirs: visits(startSSH)},
		{name: "Tunnel, echo beside a download, 99th percentile", peer: sshName, unit: microseconds,
			ours: visiting(onLoopback, ours, slowestEchoes), theirs: visiting(onLoopback, startSSH, slowestEchoes)},
		{name: bulk, peer: noResume, unit: megabytesPerSecond, ours: iperf(ours), theirs: iperf(withoutResume)},
		{name: trip, peer: noResume, unit: microseconds, ours: trips(ours), theirs: trips(withoutResume)},
		{name: bulk + ", over `ws://`", peer: overTCP, unit: megabytesPerSecond, slow: true, ours: iperf(keyakOverWebSocket("ws")), theirs: iperf(ours)},
		{name: bulk + ", over `wss://`", peer: overTCP, unit: megabytesPerSecond, slow: true, ours: iperf(keyakOverWebSocket("wss")), theirs: iperf(ours)},
		memory("idle", 0),
		memory("all echoing 96 KiB", burstSize),
	}
}

func visitorTrips(r *route) (trial, error) {
	conn, err := r.connect()
	if err != nil {
		return nil, err
	}
	r.after(func() { conn.Close() })
	return duration(time.Microsecond, func() error { return roundTrip(conn) }), nil
}

// slowestEchoes gives the 99th percentile of one visitor's round trips while another downloads.
func slowestEchoes(r *route) (trial, error) {
	conn, err := r.connect()
	if err != nil {
		return nil, err
	}
	r.after(func() { conn.Close() })
	return func(length time.Duration) (float64, error) {
		var times []float64
		_, err := r.download(1, length/4, func() (err error) {
			times, err = timesOf(3*length, 0, func() error { return roundTrip(conn) })
			return err
		})
		if err != nil {
			return 0, err
		}
		return 1e3 * quantile(times, 0.99), nil
	}, nil
}

func shortVisits(r *route) (trial, error) {
	return func(length time.Duration) (float64, error) {
		var visits atomic.Int64
		var group errgroup.Group
		began := time.Now()
		for range visitorsAtOnce {
			group.Go(func() (err error) {
				for first := true; err == nil && (first || time.Since(began) < length); first = false {
					err = r.shortVisit()
					visits.Add(1)
				}
				return err
			})
		}
		err := group.Wait()
		return float64(visits.Load()) / time.Since(began).Seconds(), err
	}, nil
}

func iperf(start forwarder) contender {
	return func(e *env) (trial, error) {
		r, err := onLoopback(e)
		if err != nil {
			return nil, err
		}
		host, port := hostAndPort(r.target)
		if err := r.serve(r.server, r.target, "iperf3", "--server", "--bind", host, "--port", port); err != nil {
			return nil, err
		}
		host, port = hostAndPort(r.entry)
		return func(length time.Duration) (float64, error) {
			time.Sleep(200 * time.Millisecond) // the server listens anew after each test
			seconds := strconv.Itoa(max(1, int(length.Seconds())))
			out, err := r.output("iperf3", "--client", host, "--port", port, "--time", seconds, "--json")
			if err != nil {
				return 0, err
			}
			return receivedRate(out)
		}, start(r)
	}
}

// receivedRate reads the receiver's MB/s from iperf3's JSON.
func receivedRate(out string) (float64, error) {
	var report struct {
		Error string
		End   struct {
			Received struct {
				Rate float64 `json:"bits_per_second"`
			} `json:"sum_received"`
		}
	}
	if err := json.Unmarshal([]byte(out), &report); err != nil {
		return 0, fmt.Errorf("iperf3: %w", err)
	}
	if report.Error != "" || report.End.Received.Rate == 0 {
		return 0, fmt.Errorf("iperf3 measured nothing: %s", report.Error)
	}
	return report.End.Received.Rate / 8e6, nil
}
