package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"time"

	"github.com/prometheus/procfs"
	"golang.org/x/sync/errgroup"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
	"github.com/keyaknet/keyaknet/internal/testkit/wan"
	"github.com/keyaknet/keyaknet/mux"
	"github.com/keyaknet/keyaknet/resume"
)

const (
	idleLinks = 2048

	// idleCheck is how often a link with default settings is checked. The links of a
	// server start evenly spread over it, as those of unrelated clients would be.
	idleCheck = 3 * time.Second
)

var (
	megabytesPerDay = unit{"MB a day", true}
	percentOfCore   = unit{"% of a core", true}
)

// idleRows measure what links cost while they carry nothing.
func idleRows() []row {
	const peer = "the same with `resume_timeout = 0`"
	traffic := func(name string, window time.Duration, flags ...string) row {
		return row{name: "An idle link's traffic" + name, peer: peer, unit: megabytesPerDay, slow: true,
			ours: idleTraffic(window, flags), theirs: idleTraffic(window, append(flags, "--resume-timeout", "0"))}
	}
	server := func(name string, u unit, measure func(*idleServer) (float64, error)) row {
		return row{name: "A server with 2,048 idle links, " + name, peer: peer, unit: u, slow: true,
			ours: withIdleLinks(true, measure), theirs: withIdleLinks(false, measure)}
	}
	return []row{
		traffic("", 4*idleCheck),
		traffic(", `link_timeout = \"10m\"`", time.Minute, "--link-timeout", "10m"),
		server("CPU", percentOfCore, (*idleServer).cpu),
		server("memory for each", kibibytes, (*idleServer).memory),
	}
}

// idleTraffic counts the IP packets of both directions, with flags at both ends. Each
// turn is a window, which is a multiple of every interval in use. The windows follow
// each other from the start, so that the two contenders wait at the same time.
func idleTraffic(window time.Duration, flags []string) contender {
	return func(e *env) (trial, error) {
		r, err := across(wan.Link{RTT: 60 * time.Millisecond})(e)
		if err == nil {
			err = startKeyak(r, r.middle, r.middle, flags, flags)
		}
		if err != nil {
			return nil, err
		}
		type reading struct {
			bytes uint64
			err   error
		}
		readings := make(chan reading, 2)
		ctx, stop := context.WithCancel(context.Background())
		e.after(stop)
		go func() {
			for next := time.After(2 * idleCheck); ; next = time.After(window) { // the link comes up first
				select {
				case <-next:
				case <-ctx.Done():
					return
				}
				bytes, err := bytesOnLink(r.servers[0])
				select {
				case readings <- reading{bytes, err}:
				case <-ctx.Done():
				}
			}
		}()
		var last *reading
		return func(time.Duration) (float64, error) {
			if last == nil {
				last = new(<-readings)
			}
			before := *last
			*last = <-readings
			return float64(last.bytes-before.bytes) / 1e6 * float64(24*time.Hour/window), errors.Join(before.err, last.err)
		}, nil
	}
}

// bytesOnLink returns what the network namespace of p has sent to and received from others.
func bytesOnLink(p *os.Process) (uint64, error) {
	proc, err := procfs.NewProc(p.Pid)
	if err != nil {
		return 0, err
	}
	devices, err := proc.NetDev()
	delete(devices, "lo")
	total := devices.Total()
	return total.RxBytes + total.TxBytes, err
}

// An idleServer is a tunnel's server whose clients are in this process.
type idleServer struct {
	proc   procfs.Proc
	before uint64 // its resident bytes without them
}

// withIdleLinks starts a server for each turn, so that the other contender's is not running.
func withIdleLinks(resumes bool, measure func(*idleServer) (float64, error)) contender {
	return afresh(func(e *env) (trial, error) {
		s, err := startIdleServer(e, resumes)
		return func(time.Duration) (float64, error) {
			time.Sleep(2 * idleCheck) // the last pings of mux
			return measure(s)
		}, err
	})
}

func startIdleServer(e *env, resumes bool) (*idleServer, error) {
	r, err := onLoopback(e)
	if err != nil {
		return nil, err
	}
	cfg, err := serveManyLinks(r)
	if err != nil {
		return nil, err
	}
	s := new(idleServer)
	if s.proc, err = procfs.NewProc(r.servers[0].Pid); err != nil {
		return nil, unavailable("this system has no /proc")
	}
	if s.before, err = s.resident(); err != nil {
		return nil, err
	}
	sessions := make([]*mux.Session, idleLinks)
	e.after(func() {
		cut, cancel := context.WithCancel(context.Background())
		cancel()
		for _, session := range sessions {
			if session != nil {
				_ = session.Shutdown(cut)
			}
		}
	})
	var group errgroup.Group
	group.SetLimit(visitorsAtOnce)
	began := time.Now()
	for i := range sessions {
		time.Sleep(time.Until(began.Add(time.Duration(i) * idleCheck / idleLinks)))
		group.Go(func() (err error) {
			if sessions[i], err = dialLink(r.middle, *cfg, resumes); err != nil {
				return err
			}
			return sayHello(sessions[i])
		})
	}
	return s, group.Wait()
}

// serveManyLinks starts a server on r.middle, and returns the config of its client.
func serveManyLinks(r *route) (*channel.Config, error) {
	binary, err := r.tunnel()
	if err != nil {
		return nil, err
	}
	printed, keygenErr := r.output(binary, "keygen", "server.key")
	serverKey, parseErr := channel.ParsePublicKey(printed)
	key, err := channel.GenerateKey()
	if err := errors.Join(keygenErr, parseErr, err); err != nil {
		return nil, err
	}
	const settings = "listen = %q\nkey = 'server.key'\n[[peer]]\nname = 'idle'\nkey = '%v'\nmax_links = %d\n"
	if err := r.write("server.toml", fmt.Sprintf(settings, r.middle, key.Public(), idleLinks)); err != nil {
		return nil, err
	}
	return &channel.Config{Key: key, Peers: []channel.PublicKey{serverKey}}, r.serve(r.server, r.middle, binary, "server", "--config", "server.toml")
}

// dialLink and sayHello do what a client does, as docs/tunnel-protocol.md has it.
func dialLink(addr string, cfg channel.Config, resumes bool) (*mux.Session, error) {
	dial := func(ctx context.Context) (*channel.Conn, error) { return channel.DialContext(ctx, "tcp", addr, &cfg) }
	var conn net.Conn
	var err error
	if resumes {
		cfg.NextProtos = []string{"keyak-tunnel/2"}
		conn, err = resume.Dial(context.Background(), dial, nil)
	} else {
		cfg.NextProtos = []string{"keyak-tunnel/1"}
		conn, err = dial(context.Background())
	}
	if err != nil {
		return nil, err
	}
	return mux.Client(conn, nil)
}

func sayHello(session *mux.Session) error {
	stream, err := session.Open(context.Background())
	if err != nil {
		return err
	}
	defer stream.Close()
	if err := testnet.Write(stream, []byte{4, 0, 0}); err != nil {
		return err
	}
	_, err = io.ReadAll(stream)
	return err
}

func (s *idleServer) resident() (uint64, error) {
	status, err := s.proc.NewStatus()
	return status.VmRSS, err
}

func (s *idleServer) memory() (float64, error) {
	after, err := s.resident()
	return float64(after-s.before) / 1024 / idleLinks, err
}

func (s *idleServer) cpu() (float64, error) {
	began := time.Now()
	before, beforeErr := s.proc.Stat()
	time.Sleep(2 * idleCheck)
	after, err := s.proc.Stat()
	return 100 * (after.CPUTime() - before.CPUTime()) / time.Since(began).Seconds(), errors.Join(beforeErr, err)
}
