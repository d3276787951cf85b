package reconnect

import (
	"context"
	"net"
	"sync/atomic"
	"time"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
	"github.com/keyaknet/keyaknet/mux"
	"github.com/keyaknet/keyaknet/resume"
)

// A style is how a client dials its replicas, which it takes in turn.
type style string

const (
	plain        style = "without resume"
	turnsOutside style = "turns outside resume.Dial" // each session keeps to one replica
	turnsInside  style = "turns inside resume.Dial"  // each link goes to the next
)

var (
	resuming  = []style{turnsOutside, turnsInside}
	allStyles = []style{plain, turnsOutside, turnsInside}
)

// A service says what runs at both ends.
type service struct {
	protocol       protocol
	style          style
	server, dialer mux.Config
	resume         resume.Config // the client's
}

// A replica is a server's host.
type replica struct {
	w       *world
	service service
	addr    address
	keys    atomic.Pointer[channel.Config]

	process *process // the one that has the port, or nil
	running []*process
	dark    bool
}

type process struct {
	port       *testnet.Listener
	ln         *mux.Listener
	stop, kill func()
}

func (w *world) replicas(n int, s service) (replicas []*replica) {
	for i := range n {
		r := &replica{w: w, service: s, addr: address('a'+rune(i)) + ":7000"}
		r.useKey(0)
		r.start()
		w.Cleanup(r.crash)
		replicas = append(replicas, r)
	}
	return replicas
}

// useKey switches to one of the world's keys, and keeps the other as an old one.
func (r *replica) useKey(i int) {
	r.keys.Store(&channel.Config{Key: r.w.keys[i], OldKeys: []*channel.PrivateKey{r.w.keys[1-i]}, VerifyPeer: channel.AnyPeer})
}

func (r *replica) start() {
	p := &process{port: testnet.Listen(r.w.path)}
	inner := channel.NewListener(p.port, &channel.Config{GetConfig: r.keys.Load})
	if r.service.style != plain {
		inner = resume.NewListener(inner, nil)
	}
	p.ln = mux.NewListener(inner, &r.service.server)
	p.stop, p.kill = r.service.protocol.serve(p.ln, r.run)
	r.w.change(func() { r.process, r.running, r.dark = p, append(r.running, p), false })
}

// stop is what the manual tells a server to do. It returns while the process drains.
func (r *replica) stop() {
	var p *process
	r.w.change(func() { p, r.process = r.process, nil })
	go func() {
		p.stop()
		_ = p.ln.Shutdown(context.Background())
	}()
}

// crash ends the replica's processes. Their sockets are closed, and they send nothing more.
func (r *replica) crash() {
	var running []*process
	r.w.change(func() {
		running, r.running, r.process = r.running, nil, nil
		for _, l := range r.w.wires {
			if l.replica == r {
				_ = l.far.Close()
			}
		}
	})
	ended, cancel := context.WithCancel(context.Background())
	cancel()
	for _, p := range running {
		_ = p.ln.Shutdown(ended)
		go p.kill()
	}
}

func (r *replica) losePower() {
	r.w.change(func() { r.dark = true })
	r.crash()
}

// A client is a host with a Dialer.
type client struct {
	*mux.Dialer
	w       *world
	service service
	addr    address
	keys    atomic.Pointer[channel.Config]
	send    func(ctx context.Context, id string) error
	calls   atomic.Int64

	replicas                 []*replica
	turn                     int
	sessions                 int                // that it has made
	longDials                [][2]time.Duration // when each began and ended that the Dialer did not restart
	offline, portal, refused bool
	cutOff                   map[*replica]int
	largestUp, largestDown   int
}

func (w *world) client(name string, s service, replicas ...*replica) *client {
	c := &client{w: w, service: s, addr: address(name), replicas: replicas, cutOff: make(map[*replica]int)}
	c.useKey(newKey(), w.keys[:]...)
	c.Dialer = mux.NewDialer(c.dial, &s.dialer)
	var closeProtocol func()
	c.send, closeProtocol = s.protocol.client(c.Dialer)
	w.Cleanup(func() {
		closeProtocol()
		_ = c.Close()
	})
	return c
}

// start returns a client of n new replicas.
func (w *world) start(n int, s service) (*client, []*replica) {
	replicas := w.replicas(n, s)
	return w.client("client", s, replicas...), replicas
}

func (c *client) useKey(own *channel.PrivateKey, servers ...*channel.PrivateKey) {
	cfg := &channel.Config{Key: own}
	for _, key := range servers {
		cfg.Peers = append(cfg.Peers, key.Public())
	}
	c.keys.Store(cfg)
}

func (c *client) nextReplica() (r *replica) {
	c.w.with(func() { r, c.turn = c.replicas[c.turn%len(c.replicas)], c.turn+1 })
	return r
}

func (c *client) dialChannel(ctx context.Context, r *replica) (*channel.Conn, error) {
	transport, err := c.connect(ctx, r)
	if err != nil {
		return nil, err
	}
	conn := channel.Client(transport, &channel.Config{GetConfig: c.keys.Load})
	if err := conn.HandshakeContext(ctx); err != nil {
		conn.Close()
		return nil, err
	}
	return conn, nil
}

func (c *client) dial(ctx context.Context) (conn net.Conn, err error) {
	defer func(began time.Duration) {
		if ended := c.w.now(); ended-began > 7*time.Second {
			c.w.with(func() { c.longDials = append(c.longDials, [2]time.Duration{began, ended}) })
		}
	}(c.w.now())
	choose := c.nextReplica
	if c.service.style == turnsOutside {
		r := choose()
		choose = func() *replica { return r }
	}
	link := func(ctx context.Context) (*channel.Conn, error) { return c.dialChannel(ctx, choose()) }
	if c.service.style == plain {
		conn, err = link(ctx)
	} else {
		conn, err = resume.Dial(ctx, link, &c.service.resume)
	}
	if err != nil {
		return nil, err
	}
	c.w.with(func() { c.sessions++ })
	return conn, nil
}

func (c *client) sessionsMade() (n int) {
	c.w.with(func() { n = c.sessions })
	return n
}

// during sets one of a host's flags for d.
func (w *world) during(flag *bool, d time.Duration, first func()) {
	w.change(func() { *flag = true })
	if first != nil {
		first()
	}
	time.Sleep(d)
	w.change(func() { *flag = false })
}
