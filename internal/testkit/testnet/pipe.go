// Package testnet gives tests and benchmarks the connections that they need: a
// simulated link with delay and a speed limit, and a real one on loopback.
package testnet

import (
	"bytes"
	"cmp"
	"io"
	"net"
	"os"
	"sync"
	"syscall"
	"time"
)

// A Link describes each direction of a [Pipe].
type Link struct {
	Delay  time.Duration // one way
	Rate   int           // bytes per second; zero is no limit
	Buffer int           // bytes written and not yet read; zero is 64 KiB
}

// Pipe returns the ends of a simulated TCP connection. They block only in ways
// that testing/synctest understands.
func Pipe(link Link) (*Conn, *Conn) {
	link.Buffer = cmp.Or(link.Buffer, 64<<10)
	up, down := newLane(link), newLane(link)
	return &Conn{in: down, out: up}, &Conn{in: up, out: down}
}

// A Conn is one end of a [Pipe].
type Conn struct{ in, out *lane }

// A lane is one direction.
type lane struct {
	Link
	mu      sync.Mutex
	changed sync.Cond
	packets []packet
	held    int       // bytes in packets
	busy    time.Time // when the last packet has left
	frozen  bool
	reader  end
	writer  end
}

type end struct {
	deadline time.Time
	closed   bool
}

type packet struct {
	data    []byte // nil for the end of the stream
	arrival time.Time
}

func newLane(link Link) *lane {
	l := &lane{Link: link}
	l.changed.L = &l.mu
	return l
}

// update runs change under the lock, and wakes both ends.
func (l *lane) update(change func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	change()
	l.changed.Broadcast()
}

// wait returns after an update, or at the first of the times that are not zero.
func (l *lane) wait(times ...time.Time) {
	for _, t := range times {
		if !t.IsZero() {
			defer time.AfterFunc(time.Until(t), func() { l.update(func() {}) }).Stop()
		}
	}
	l.changed.Wait()
}

func (e *end) err() error {
	switch {
	case e.closed:
		return net.ErrClosed
	case !e.deadline.IsZero() && time.Until(e.deadline) <= 0:
		return os.ErrDeadlineExceeded
	}
	return nil
}

func (l *lane) send(data []byte) {
	if now := time.Now(); l.busy.Before(now) {
		l.busy = now
	}
	if l.Rate > 0 {
		l.busy = l.busy.Add(time.Duration(len(data)) * time.Second / time.Duration(l.Rate))
	}
	l.packets = append(l.packets, packet{data, l.busy.Add(l.Delay)})
	l.held += len(data)
	l.changed.Broadcast()
}

// receive takes what has arrived.
func (l *lane) receive(p []byte) (n int, err error) {
	for now := time.Now(); n < len(p) && !l.frozen && len(l.packets) > 0 && !l.packets[0].arrival.After(now); {
		first := &l.packets[0]
		if first.data == nil {
			return n, io.EOF
		}
		copied := copy(p[n:], first.data)
		n, l.held = n+copied, l.held-copied
		if first.data = first.data[copied:]; len(first.data) == 0 {
			first.data, l.packets = nil, l.packets[1:]
		}
		l.changed.Broadcast()
	}
	return n, nil
}

func (c *Conn) Read(p []byte) (int, error) {
	l := c.in
	l.mu.Lock()
	defer l.mu.Unlock()
	for {
		if err := l.reader.err(); err != nil || len(p) == 0 {
			return 0, err
		}
		if n, err := l.receive(p); n > 0 {
			return n, nil
		} else if err != nil {
			return 0, err
		}
		var next time.Time
		if len(l.packets) > 0 && !l.frozen {
			next = l.packets[0].arrival
		}
		l.wait(l.reader.deadline, next)
	}
}

func (c *Conn) Write(p []byte) (n int, err error) {
	l := c.out
	l.mu.Lock()
	defer l.mu.Unlock()
	packetSize := 64 << 10
	if l.Rate > 0 {
		packetSize = min(packetSize, max(l.Rate/2000, 1400))
	}
	for {
		switch err := l.writer.err(); {
		case err != nil || n == len(p):
			return n, err
		case l.reader.closed && !l.frozen:
			return n, syscall.EPIPE
		case l.held == l.Buffer:
			l.wait(l.writer.deadline)
			continue
		}
		size := min(len(p)-n, l.Buffer-l.held, packetSize)
		l.send(bytes.Clone(p[n : n+size]))
		if n += size; n == len(p) {
			return n, nil
		}
	}
}

// Freeze stops or restarts all delivery, in both directions, with no error.
func (c *Conn) Freeze(frozen bool) {
	for _, l := range []*lane{c.in, c.out} {
		l.update(func() { l.frozen = frozen })
	}
}

// CloseWrite makes the other end read EOF after the data.
func (c *Conn) CloseWrite() error {
	l := c.out
	l.update(func() {
		l.writer.closed = true
		l.send(nil)
	})
	return nil
}

// Close is CloseWrite, and also fails the other end's writes.
func (c *Conn) Close() error {
	c.in.update(func() { c.in.reader.closed = true })
	return c.CloseWrite()
}

// Closed reports whether Close has been called.
func (c *Conn) Closed() (closed bool) {
	c.in.update(func() { closed = c.in.reader.closed })
	return closed
}

// SetDeadline implements [net.Conn].
func (c *Conn) SetDeadline(t time.Time) error {
	return cmp.Or(c.SetReadDeadline(t), c.SetWriteDeadline(t))
}

// SetReadDeadline implements [net.Conn].
func (c *Conn) SetReadDeadline(t time.Time) error {
	c.in.update(func() { c.in.reader.deadline = t })
	return nil
}

// SetWriteDeadline implements [net.Conn].
func (c *Conn) SetWriteDeadline(t time.Time) error {
	c.out.update(func() { c.out.writer.deadline = t })
	return nil
}

// LocalAddr implements [net.Conn].
func (*Conn) LocalAddr() net.Addr { return addr{} }

// RemoteAddr implements [net.Conn].
func (*Conn) RemoteAddr() net.Addr { return addr{} }

type addr struct{}

func (addr) Network() string { return "testnet" }
func (addr) String() string  { return "testnet" }
