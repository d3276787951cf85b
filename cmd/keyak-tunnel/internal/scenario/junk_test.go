package scenario

import (
	"io"
	"net"
	"testing"
	"testing/synctest"
	"time"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

// The path swallows a link, and feeds one end a record that it never finishes.
func TestBytesThatNeverVerifyKeepNoLink(t *testing.T) {
	for fed, name := range []string{"client", "server"} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(r *rig, _ *fakeNet) {
				s, path, to := r.server(r.peer("a", anywhere)), r.target("127.0.0.1:7000"), r.target("127.0.0.1:1")
				passLink := func() [2]net.Conn {
					ends := [2]net.Conn{path.accept(), r.dial(s.addr)}
					for i, end := range ends {
						_ = end.SetDeadline(time.Time{})
						go func() { _, _ = io.Copy(ends[1-i], end) }()
					}
					return ends
				}
				rt := r.route(endpoint.Local, path.addr, to.addr)
				ends := passLink()
				rt.open(to)

				synctest.Wait() // no record is half passed on
				for _, end := range ends {
					_ = end.SetReadDeadline(time.Now())
				}
				r.within(4*linkTimeout, "dropping the link", func() { _ = testnet.DripRecord(ends[fed]) })

				for len(path.conns) > 0 { // attempts that the path has not passed on
					(<-path.conns).Close()
				}
				passLink()
				rt.open(to)
			})
		})
	}
}
