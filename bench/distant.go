package main

import (
	"time"

	"github.com/keyaknet/keyaknet/internal/testkit/wan"
)

// A trial on a distant link lets TCP settle, and then measures. These count in a
// quick row's turns.
const (
	settleTurns  = 10 // twice that for downloads alone, whose windows have further to grow
	measureTurns = 10
)

const (
	ownTCPName = "own TCP"
	poorPath   = ", 60 Mbit/s, 60 ms, 0.5% loss, CUBIC"
)

// distantRows measure the tunnel on the kernel's real TCP, across a slow or long link.
func distantRows() []row {
	var (
		slowBBR  = wan.Link{Mbit: 8, RTT: 40 * time.Millisecond, Congestion: "bbr"}
		slowReno = wan.Link{Mbit: 8, RTT: 40 * time.Millisecond, Congestion: "reno"}
		lossy    = wan.Link{Mbit: 100, RTT: 40 * time.Millisecond, Loss: 0.005, Congestion: "reno"}
		long     = wan.Link{Mbit: 1000, RTT: 100 * time.Millisecond, MTU: 32000, Congestion: "bbr"}
		longer   = wan.Link{Mbit: 1000, RTT: 150 * time.Millisecond, MTU: 32000, Congestion: "bbr"}
		poor     = wan.Link{Mbit: 60, RTT: 60 * time.Millisecond, Loss: 0.005, Queue: 30 * time.Millisecond, Congestion: "cubic"}
		narrow   = wan.Link{Mbit: 2, RTT: 60 * time.Millisecond, Loss: 0.005, Queue: 30 * time.Millisecond, Congestion: "cubic"}

		defaults = keyakTunnel()
	)
	compare := func(name string, u unit, link wan.Link, measure func(*route) (trial, error), ours forwarder, peer string, theirs forwarder) row {
		return row{name: name, peer: peer, unit: u, slow: true, abreast: roundsAbreast(link),
			ours: afresh(visiting(across(link), ours, measure)), theirs: afresh(visiting(across(link), theirs, measure))}
	}
	return []row{
		compare("One download"+poorPath, megabitsPerSecond, poor, downloads(1), defaults, ownTCPName, ownTCP),
		compare("Eight downloads"+poorPath, megabitsPerSecond, poor, downloads(8), defaults, ownTCPName, ownTCP),
		compare("Echo beside a download"+poorPath, milliseconds, poor, echoBesideDownloads(1), defaults, ownTCPName, ownTCP),
		compare("Echo beside eight downloads"+poorPath, milliseconds, poor, echoBesideDownloads(8), defaults, ownTCPName, ownTCP),
		compare("UDP queries beside four downloads, 2 Mbit/s, behind nginx", answers, narrow, queriesBesideDownloads, udpBehindNginx, "the same with no proxy", udpDirect),
		compare("Echo beside a download, 8 Mbit/s, 40 ms, BBR", milliseconds, slowBBR, echoBesideDownloads(1), defaults, ownTCPName, ownTCP),
		compare("Echo beside a download, 8 Mbit/s, 40 ms, Reno", milliseconds, slowReno, echoBesideDownloads(1), defaults, ownTCPName, ownTCP),
		compare("Echo beside a download, 8 Mbit/s, 40 ms, BBR", milliseconds, slowBBR, echoBesideDownloads(1), defaults, sshName, startSSH),
		compare("The download beside that echo, BBR", megabitsPerSecond, slowBBR, downloadBesideEcho, defaults, ownTCPName, ownTCP),
		compare("The download beside that echo, Reno", megabitsPerSecond, slowReno, downloadBesideEcho, defaults, ownTCPName, ownTCP),
		compare("Connect to first answer, 100 ms", milliseconds, long, firstAnswer, defaults, ownTCPName, ownTCP),
		compare("Connect to first answer, 100 ms", milliseconds, long, firstAnswer, defaults, sshName, startSSH),
		compare("One download, 1 Gbit/s, 100 ms", megabitsPerSecond, long, downloads(1), defaults, ownTCPName, ownTCP),
		compare("One download, 1 Gbit/s, 100 ms, `tcp_wmem` raised", megabitsPerSecond, long, downloads(1), withLargeSendBuffer(defaults), ownTCPName, withLargeSendBuffer(ownTCP)),
		compare("Eight downloads, 1 Gbit/s, 150 ms, `links = 8`", megabitsPerSecond, longer, downloads(8), eightLinks, ownTCPName, ownTCP),
		compare("Eight downloads, 100 Mbit/s, 40 ms, 0.5% loss, Reno, `links = 8`", megabitsPerSecond, lossy, downloads(8), eightLinks, ownTCPName, ownTCP),
		compare("Eight downloads, 100 Mbit/s, 40 ms, 0.5% loss, Reno", megabitsPerSecond, lossy, downloads(8), defaults, ownTCPName, ownTCP),
	}
}

// roundsAbreast says how many pairs of such links two cores can carry and stay mostly idle.
func roundsAbreast(link wan.Link) int {
	switch {
	case link.Mbit <= 10:
		return 3
	case link.Mbit <= 100:
		return 1
	}
	return 0
}

// withLargeSendBuffer lets the server's sockets have 32 MiB in flight. The route must be from across.
func withLargeSendBuffer(start forwarder) forwarder {
	return func(r *route) error {
		if err := r.server.(*wan.Host).Sysctl("ipv4/tcp_wmem", "4096 16384 33554432"); err != nil {
			return err
		}
		return start(r)
	}
}

func eightLinks(r *route) error {
	defer time.Sleep(1500 * time.Millisecond) // the other seven are dialled once the first works
	return keyakTunnel("--links", "8")(r)
}

// ownTCP is no tunnel: each visitor connects straight to the target.
func ownTCP(r *route) error {
	r.entry = r.target
	return nil
}

func downloads(n int) func(*route) (trial, error) {
	return func(r *route) (trial, error) {
		return func(length time.Duration) (float64, error) {
			return r.download(n, 2*settleTurns*length, func() error { time.Sleep(measureTurns * length); return nil })
		}, nil
	}
}

// echoAndDownloads returns the median round trip of one visitor, and the Mbit/s of n
// others, who come when it has been there for a while.
func (r *route) echoAndDownloads(n int, length time.Duration) (echo, rate float64, err error) {
	const pause = 7 * time.Millisecond // so that the echo does not fall into step with the downloads
	conn, err := r.connect()
	if err != nil {
		return 0, 0, err
	}
	defer conn.Close()
	if err := roundTrip(conn); err != nil {
		return 0, 0, err
	}
	time.Sleep(length * 15 / 2)
	rate, err = r.download(n, settleTurns*length, func() error {
		times, err := timesOf(measureTurns*length, pause, func() error { return roundTrip(conn) })
		echo = median(times)
		return err
	})
	return echo, rate, err
}

func echoBesideDownloads(n int) func(*route) (trial, error) {
	return func(r *route) (trial, error) {
		return func(length time.Duration) (float64, error) {
			echo, _, err := r.echoAndDownloads(n, length)
			return echo, err
		}, nil
	}
}

func downloadBesideEcho(r *route) (trial, error) {
	return func(length time.Duration) (float64, error) {
		_, rate, err := r.echoAndDownloads(1, length)
		return rate, err
	}, nil
}

func firstAnswer(r *route) (trial, error) {
	const pause = 250 * time.Millisecond // for the close of the last visit to pass
	return func(length time.Duration) (float64, error) {
		times, err := timesOf(5*length, pause, r.shortVisit)
		return median(times), err
	}, nil
}
