//go:build unix

package integration

import (
	"errors"
	"io"
	"net"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

// A pair is a server and a client, of keyak-tunnel or of testdata/program, whose
// links run through a relay and whose forwards lead to one target.
type pair struct {
	*site
	server, client *process
	relay          *relay
	target         *net.TCPListener
}

// A conversation is both applications' ends of a forwarded connection.
type conversation struct{ visitor, served *net.TCPConn }

func (p *pair) converse(forwardAddrs ...string) (all []conversation) {
	p.Helper()
	for _, addr := range forwardAddrs {
		visitor := p.own(dialFrom("127.0.0.1", addr))
		served := p.accept(p.target)
		p.wantWorking(visitor, served)
		all = append(all, conversation{visitor, served})
	}
	return all
}

// dialFrom takes a port on ip that no other connection shares.
func dialFrom(ip, address string) (net.Conn, error) {
	return (&net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(ip)}}).Dial("tcp", address)
}

// wantBulk sends several windows of data each way, on all conversations at once.
func (p *pair) wantBulk(all []conversation) {
	p.Helper()
	var transfers errgroup.Group
	for i, c := range all {
		transfers.Go(func() error { return transfer(c.visitor, c.served, testnet.Data(byte(2*i), 1<<20)) })
		transfers.Go(func() error { return transfer(c.served, c.visitor, testnet.Data(byte(2*i+1), 1<<20)) })
	}
	p.check(transfers.Wait())
}

func transfer(from, to net.Conn, data []byte) error { return echoOn(oneWay{from, to}, data) }

// oneWay reads back from far what is written to Conn.
type oneWay struct {
	net.Conn
	far io.Reader
}

func (c oneWay) Read(p []byte) (int, error) { return c.far.Read(p) }

// wantCleanEnds closes one direction of each conversation, uses the other, and closes that.
func (p *pair) wantCleanEnds(all []conversation) {
	p.Helper()
	for _, c := range all {
		p.check(c.visitor.CloseWrite())
		testnet.WantData(p.T, c.served, nil, nil)
		p.check(errors.Join(testnet.Write(c.served, []byte("last")), c.served.CloseWrite()))
		testnet.WantData(p.T, c.visitor, []byte("last"), nil)
	}
}

// wantResetsPassed resets a connection through forwardAddr from each side.
func (p *pair) wantResetsPassed(forwardAddr string) {
	p.Helper()
	c := p.converse(forwardAddr, forwardAddr)
	p.check(errors.Join(c[0].visitor.SetLinger(0), c[0].visitor.Close(), c[1].served.SetLinger(0), c[1].served.Close()))
	p.wantReset(c[0].served, c[1].visitor)
}

// wantCutSurvived cuts the links in the middle of a transfer. That many must have carried it.
func (p *pair) wantCutSurvived(all []conversation, links int) {
	p.Helper()
	cutBefore, backBefore := p.relay.linksCut.Load(), len(p.client.logged(`"link back"`))
	p.relay.cutSoon()
	p.wantBulk(all)
	if got := int(p.relay.linksCut.Load() - cutBefore); got != links {
		p.Fatalf("the transfer ran over %d of the links that were there, want %d", got, links)
	}
	p.client.awaitNthLog(backBefore+links, `"link back"`)
}

// wantRekeyings keeps data flowing until each end has reported three more rekeyings.
func (p *pair) wantRekeyings(all []conversation) {
	p.Helper()
	rekeyings := func() int {
		return min(len(p.server.logged(`"link rekeyed"`)), len(p.client.logged(`"link rekeyed"`)))
	}
	want := rekeyings() + 3
	p.await("three rekeyings", func() bool {
		p.wantBulk(all)
		return rekeyings() >= want
	})
}

// A relay passes links on to a server, and can cut them with data on its way.
type relay struct {
	address  string
	linksCut atomic.Int32 // by cutSoon

	mu     sync.Mutex
	server string
	links  []*relayedLink
}

type relayedLink struct {
	front  net.Conn
	doomed atomic.Bool
}

func (s *site) relayTo(server string) *relay {
	r := &relay{server: server}
	r.address = s.serve(s.listen(), r.carry)
	return r
}

// leadTo sends new links to server. With none, it closes them.
func (r *relay) leadTo(server string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.server = server
}

// cutNow closes the present links.
func (r *relay) cutNow() { r.each(func(l *relayedLink) { l.front.Close() }) }

// cutSoon has each present link stop in the middle of a record, in both
// directions, and then close. It takes a transfer to get that far.
func (r *relay) cutSoon() { r.each(func(l *relayedLink) { l.doomed.Store(true) }) }

func (r *relay) each(do func(*relayedLink)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, l := range r.links {
		do(l)
	}
}

func (r *relay) carry(front *net.TCPConn) {
	l := &relayedLink{front: front}
	r.mu.Lock()
	server := r.server
	r.links = append(r.links, l)
	r.mu.Unlock()
	if server == "" {
		return
	}
	back, err := net.Dial("tcp", server)
	if err != nil {
		return
	}
	defer back.Close()
	up := testnet.Async(func() error { return l.pass(back, front) })
	if down := l.pass(front, back); errors.Join(down, up()) == nil {
		r.linksCut.Add(1)
	}
}

// pass copies one direction. It returns nil when it has lost data on purpose.
func (l *relayedLink) pass(to, from net.Conn) error {
	buffer, left := make([]byte, 32<<10), 20_011
	for {
		n, err := from.Read(buffer)
		if l.doomed.Load() {
			if n > left {
				return testnet.Write(to, buffer[:left])
			}
			left -= n
		}
		if err == nil {
			err = testnet.Write(to, buffer[:n])
		}
		if err != nil {
			to.Close()
			from.Close()
			return err
		}
	}
}
