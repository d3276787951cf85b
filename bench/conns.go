package main

import (
	"errors"
	"fmt"
	"io"
	"net"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

const (
	bulkWrite = 128 << 10

	tlsName   = "crypto/tls"
	yamuxName = "yamux, 4 MiB window, over crypto/tls"
)

var (
	ourConns   = secured(keyakChannel, loopback)
	tlsConns   = secured(mutualTLS, loopback)
	ourStreams = keyakMux(ourConns)
	tlsStreams = yamuxOverTLS(4<<20, loopback)
)

func connRows() (rows []row) {
	add := func(name, peer string, u unit, ours, theirs contender) {
		rows = append(rows, row{name: name, peer: peer, unit: u, ours: ours, theirs: theirs})
	}
	add("`channel`, 128 KiB writes", tlsName, megabytesPerSecond, bulk(ourConns, 1), bulk(tlsConns, 1))
	add("`channel`, 64-byte round trip", tlsName, microseconds, roundTrips(ourConns), roundTrips(tlsConns))
	add("`channel`, as a share of no encryption", "plain TCP", megabytesPerSecond, bulk(ourConns, 1), bulk(loopback, 1))
	add("Handshakes", "mutual TLS 1.3, X25519MLKEM768", perSecond, handshakes(keyakChannel), handshakes(mutualTLS))
	add("Heap of an idle connection", tlsName, kibibytes, idleHeap(ourConns), idleHeap(tlsConns))
	add("`mux`, one bulk stream", yamuxName, megabytesPerSecond, bulk(ourStreams, 1), bulk(tlsStreams, 1))
	add("`mux`, 64-byte round trip", yamuxName, microseconds, roundTrips(ourStreams), roundTrips(tlsStreams))
	for _, n := range []int{100, 1000} {
		add(fmt.Sprintf("`mux`, busy streams: %d", n), yamuxName, megabytesPerSecond, bulk(ourStreams, n), bulk(tlsStreams, n))
	}
	add("`mux`, round trip beside bulk, median", yamuxName, microseconds, besideBulk(ourStreams, 0.5), besideBulk(tlsStreams, 0.5))
	add("`mux`, round trip beside bulk, 99th percentile", yamuxName, microseconds, besideBulk(ourStreams, 0.99), besideBulk(tlsStreams, 0.99))
	return append(rows, row{name: "`mux` over `resume`, one stream at 100 ms (simulated 1 Gbit/s)", peer: "yamux as it comes, over crypto/tls", unit: megabitsPerSecond,
		slow: true, ours: sustained(keyakMux(resumable(secured(keyakChannel, longLink)))), theirs: sustained(yamuxOverTLS(256<<10, longLink))})
}

// A flow sends bulk data over a pair.
type flow struct {
	pair
	buffer []byte // the reader's
}

func newFlows(next source, n int) (flows []flow, err error) {
	for range n {
		p, err := next()
		if err != nil {
			return nil, err
		}
		flows = append(flows, flow{p, make([]byte, bulkWrite)})
	}
	return flows, nil
}

// pump keeps all flows busy while during runs, and returns how many bytes they
// carried, once all of them have been read.
func pump(flows []flow, during func() error) (int64, error) {
	data, last := make([]byte, bulkWrite), []byte{1}
	var total atomic.Int64
	var stop atomic.Bool
	var group errgroup.Group
	for _, f := range flows {
		group.Go(func() error {
			for !stop.Load() {
				if _, err := f.client.Write(data); err != nil {
					return err
				}
			}
			return testnet.Write(f.client, last)
		})
		group.Go(func() error {
			for {
				n, err := f.server.Read(f.buffer)
				if total.Add(int64(n)); err != nil || n > 0 && f.buffer[n-1] == 1 {
					return err
				}
			}
		})
	}
	err := during()
	stop.Store(true)
	err = errors.Join(err, group.Wait())
	return total.Load(), err
}

func bulk(s stack, n int) contender {
	return func(e *env) (trial, error) {
		next, err := s(e)
		if err != nil {
			return nil, err
		}
		flows, err := newFlows(next, n)
		return func(length time.Duration) (float64, error) {
			began := time.Now()
			total, err := pump(flows, func() error { time.Sleep(length); return nil })
			return float64(total) / 1e6 / time.Since(began).Seconds(), err
		}, err
	}
}

// sustained is bulk in Mbit/s, for long enough to span many round trips.
func sustained(s stack) contender {
	return func(e *env) (trial, error) {
		try, err := bulk(s, 1)(e)
		return func(length time.Duration) (float64, error) {
			rate, err := try(12 * length)
			return 8 * rate, err
		}, err
	}
}

// echo answers on p until it closes, and returns a function that makes one trip.
func echo(p pair) func() error {
	go func() {
		for message := make([]byte, shortMessage); ; {
			if _, err := io.ReadFull(p.server, message); err != nil || testnet.Write(p.server, message) != nil {
				return
			}
		}
	}()
	message := make([]byte, shortMessage)
	return func() error {
		_, err := p.client.Write(message)
		if err == nil {
			_, err = io.ReadFull(p.client, message)
		}
		return err
	}
}

func roundTrips(s stack) contender {
	return func(e *env) (trial, error) {
		p, err := s.one(e)
		if err != nil {
			return nil, err
		}
		return duration(time.Microsecond, echo(p)), nil
	}
}

// besideBulk gives a quantile of the round trips on one stream while another is busy.
func besideBulk(s stack, q float64) contender {
	return func(e *env) (trial, error) {
		next, err := s(e)
		if err != nil {
			return nil, err
		}
		flows, err := newFlows(next, 2)
		if err != nil {
			return nil, err
		}
		trip := echo(flows[1].pair)
		return func(length time.Duration) (float64, error) {
			var times []float64
			_, err := pump(flows[:1], func() (err error) {
				times, err = timesOf(length, 0, trip)
				return err
			})
			return 1e3 * quantile(times, q), err
		}, nil
	}
}

// handshakes connects one client at a time. Each waits for a byte, since only
// that tells a TLS client that it was accepted.
func handshakes(newSecurer func() (securer, error)) contender {
	return func(e *env) (trial, error) {
		s, err := newSecurer()
		if err != nil {
			return nil, err
		}
		l, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			return nil, err
		}
		e.after(func() { l.Close() })
		go func() {
			for transport, err := l.Accept(); err == nil; transport, err = l.Accept() {
				conn := s.server(transport)
				_, _ = conn.Write([]byte{0}) // the client reports a failure
				conn.Close()
			}
		}()
		return func(length time.Duration) (float64, error) {
			each, err := secondsEach(length, func() error {
				transport, err := net.Dial("tcp", l.Addr().String())
				if err != nil {
					return err
				}
				conn := s.client(transport)
				defer conn.Close()
				return testnet.ReadByte(conn)
			})
			return 1 / each, err
		}, nil
	}
}

// idleHeap measures ends that have moved bulk data both ways, and now wait in Read.
func idleHeap(s stack) contender {
	const pairs = 100
	data := make([]byte, bulkWrite)
	measure := func(time.Duration) (float64, error) {
		var e env
		defer e.close()
		next, err := s(&e)
		if err != nil {
			return 0, err
		}
		before := testnet.LiveHeap()
		for range pairs {
			p, err := next()
			if err != nil {
				return 0, err
			}
			for from, to := range map[net.Conn]net.Conn{p.client: p.server, p.server: p.client} {
				sent := testnet.Async(func() error { return testnet.Write(from, data) })
				_, err := io.CopyN(io.Discard, to, bulkWrite)
				if err := errors.Join(err, sent()); err != nil {
					return 0, err
				}
				go func() { _ = testnet.ReadByte(to) }()
			}
		}
		return float64(testnet.LiveHeap()-before) / 1024 / (2 * pairs), nil
	}
	return func(*env) (trial, error) { return measure, nil }
}
