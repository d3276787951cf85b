package integration

import (
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

// windowsBuild returns the Windows build, behind the script with which .ci/windows
// has Wine run it.
func windowsBuild(t *testing.T) build {
	script := os.Getenv("KEYAK_ON_WINE")
	if script == "" {
		t.Skip(".ci/windows runs this test")
	}
	return build{name: "Windows", binary: script}
}

func TestWindowsAndLinuxResumeAfterACut(t *testing.T) {
	windows, linux := windowsBuild(t), build{name: "Linux", binary: binary}
	for _, ends := range []struct{ client, server build }{{windows, linux}, {linux, windows}} {
		for carrier, scheme := range map[string]string{"tcp": "", "ws": "ws", "wss": "wss"} {
			t.Run(ends.client.name+" client over "+carrier, func(t *testing.T) {
				p := newSite(t).tunnelPair(ends.server, ends.client, tunnelSetup{scheme: scheme, both: longGrace})
				all := p.converseInEachMode()
				p.wantCutSurvived(all, 1)
				p.wantCutSurvived(all, 1) // and so does the link that joined
				p.wantResetsPassed(p.forward("local"))
				p.wantResetsPassed(p.forward("reverse"))
				p.wantCleanEnds(all)

				// Wine turns the signal into Ctrl+C.
				for _, end := range []*process{p.client, p.server} {
					end.signal(syscall.SIGINT)
					end.wantExit(0)
				}
			})
		}
	}
}

// The target finishes first, so the client exits as soon as it has sent its input.
func TestWindowsClientDeliversItsInputBeforeItExits(t *testing.T) {
	windows, s := windowsBuild(t), newSite(t)
	up, down, target := testnet.Data(1, 4<<20), testnet.Data(2, 1<<20), s.listen()
	server := s.server("--allow", target.Addr().String())
	for _, flags := range [][]string{nil, {"--resume-timeout", "0s"}} {
		args := append(s.clientArgs(server.address(), flags...), "-W", target.Addr().String())
		exited := testnet.Async(func() error {
			out, err := s.try(windows, string(up), args...)
			if out != string(down) {
				err = errors.Join(err, fmt.Errorf("its output is %d bytes that are not the %d sent", len(out), len(down)))
			}
			return err
		})
		served := s.accept(target)
		s.check(errors.Join(testnet.Write(served, down), served.CloseWrite()))
		testnet.WantData(t, served, up, nil)
		s.check(exited())
	}
}

func TestWindowsClientHasTheSameExitCodes(t *testing.T) {
	windows, s := windowsBuild(t), newSite(t)
	target := s.serve(s.listen(), func(conn *net.TCPConn) { _, _ = io.Copy(conn, conn) })
	server := s.server("--allow", target).address()
	hangsUp := s.serve(s.listen(), func(*net.TCPConn) {})
	s.keygen("other.key")
	for line, want := range map[string]int{
		"ping --server " + server + " --key client.key":                 0,
		"ping --server " + hangsUp + " --key client.key":                3,
		"ping --server " + server + " --key other.key":                  4,
		"client --server " + server + " --key client.key -W " + hangsUp: 5,
	} {
		_, err := s.try(windows, "", append(strings.Fields(line), "--server-key", s.serverKey)...)
		if exit, failed := errors.AsType[*exec.ExitError](err); failed && exit.ExitCode() != want || !failed && (want != 0 || err != nil) {
			t.Errorf("%s: got %v, want exit code %d", line, err, want)
		}
	}
}
