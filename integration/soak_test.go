//go:build unix

package integration

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"regexp"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

var (
	soakConnections = flag.Int("soak", 50, "connections that TestSoak holds")
	soakCuts        = flag.Int("soak.cuts", 3, "times that TestSoak cuts the link")
)

const (
	transferSize = 64 << 10
	echoVariable = "KEYAK_TEST_ECHO_TARGET"
)

// echoTarget starts this test binary as a target. In a process of its own, it
// has descriptors of its own.
func (s *site) echoTarget() (address string, _ *process) {
	cmd := s.command(testnet.Must(os.Executable()))
	cmd.Env = append(cmd.Env, echoVariable+"=1")
	return s.inherit(cmd), s.start(cmd)
}

// runEchoTarget prints a line for each upload that ends cleanly but is not whole.
func runEchoTarget() {
	ln := testnet.Must(net.FileListener(os.NewFile(3, "listener")))
	for {
		conn := testnet.Must(ln.Accept())
		go func() {
			defer conn.Close()
			// The wrappers keep io.Copy from splice, which takes more descriptors.
			n, err := io.CopyBuffer(struct{ io.Writer }{conn}, struct{ io.Reader }{conn}, make([]byte, 8<<10))
			if err == nil && n != transferSize {
				fmt.Fprintf(os.Stderr, "a clean end after %d bytes\n", n)
			}
		}()
	}
}

// cuttable passes links on to server. cut ends them with an ordinary close.
func (s *site) cuttable(server string) (address string, cut func()) {
	var current atomic.Pointer[net.TCPConn]
	address = s.serve(s.listen(), func(front *net.TCPConn) {
		back, err := net.Dial("tcp", server)
		if err != nil {
			return
		}
		defer back.Close()
		current.Store(front)
		go func() {
			_, _ = io.Copy(front, back)
			_ = front.Close()
		}()
		_, _ = io.Copy(back, front)
	})
	return address, func() { _ = current.Load().Close() }
}

// memory returns a figure from /proc in MiB, or 0 where there is none.
func (p *process) memory(field string) int {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.cmd.Process.Pid))
	m := regexp.MustCompile(field + `:\s*(\d+)`).FindSubmatch(status)
	if m == nil {
		return 0
	}
	return testnet.Must(strconv.Atoi(string(m[1]))) >> 10
}

func (p *process) descriptors() int {
	entries, _ := os.ReadDir(fmt.Sprintf("/proc/%d/fd", p.cmd.Process.Pid))
	return len(entries)
}

// hold opens n connections, and sees the first byte of data go there and back on each.
func (s *site) hold(forwardAddr string, n int, data []byte) []*net.TCPConn {
	conns := make([]*net.TCPConn, n)
	var opening errgroup.Group
	opening.SetLimit(100) // within the listen queues
	for i := range conns {
		opening.Go(func() error {
			conn, err := net.Dial("tcp", forwardAddr)
			if err != nil {
				return err
			}
			conns[i] = conn.(*net.TCPConn)
			return errors.Join(conn.SetDeadline(time.Now().Add(patience)), testnet.Write(conn, data[:1]), testnet.ReadByte(conn))
		})
	}
	s.check(opening.Wait())
	return conns
}

// Without resuming, each transfer is whole or reported as failed. With it, all are whole.
func TestSoak(t *testing.T) {
	t.Run("resuming", func(t *testing.T) { soak(t, true) })
	t.Run("resetting", func(t *testing.T) { soak(t, false) })
}

func soak(t *testing.T, resumes bool) {
	s, n, data := newSite(t), *soakConnections, testnet.Data(1, transferSize)
	target, echo := s.echoTarget()
	flags := []string{"--max-connections", strconv.Itoa(2 * n)} // a round may overlap the end of the last
	if !resumes {
		flags = append(flags, "--resume-timeout", "0")
	}
	server := s.server(append(flags, "--allow", target)...)
	link, cut := s.cuttable(server.address())
	client := s.client(link, append(flags, "-L", "0:"+target)...)
	forwardAddr := client.forwardAddr()
	s.check(exchange(forwardAddr, data))
	report := func(when, field string) {
		t.Logf("%s: server %d MiB, client %d MiB", when, server.memory(field), client.memory(field))
	}
	report("at the start", "VmRSS")
	descriptors := server.descriptors() + client.descriptors()

	random := rand.New(rand.NewPCG(1, 2))
	var whole, failed atomic.Int64
	for round := range *soakCuts {
		conns := s.hold(forwardAddr, n, data)
		if round == 0 {
			report(fmt.Sprintf("holding %d idle connections", n), "VmRSS")
		}
		// The link is cut when some of the transfers are over. The first
		// connection is kept back, so that it sees the cut for certain.
		cutAt := whole.Load() + 1 + random.Int64N(int64(n-1))
		var transfers sync.WaitGroup
		for _, conn := range conns[1:] {
			transfers.Go(func() {
				defer func() { _ = conn.Close() }()
				switch err := finishExchange(conn, data[1:]); {
				case err == nil && whole.Add(1) == cutAt:
					cut()
				case errors.Is(err, errNotWhole) || errors.Is(err, os.ErrDeadlineExceeded) || err != nil && resumes:
					t.Error(err)
				case err != nil:
					failed.Add(1)
				}
			})
		}
		if transfers.Wait(); whole.Load() < cutAt {
			t.Fatal("transfers failed before the link was cut")
		}
		s.check(conns[0].SetDeadline(time.Now().Add(patience)))
		if resumes {
			s.check(finishExchange(conns[0], data[1:]))
		} else {
			s.wantReset(conns[0])
		}
		s.check(conns[0].Close())
	}

	s.check(exchange(forwardAddr, data))
	s.await("descriptors to return to their level", func() bool { return server.descriptors()+client.descriptors() <= descriptors })
	report("peak", "VmHWM")
	t.Logf("%d cuts: %d transfers whole, %d reported as failed", *soakCuts, whole.Load(), failed.Load())
	if echo.log() != "" {
		t.Errorf("the target saw %.200s", echo.log())
	}
}
