package testnet

import (
	"net"
	"sync"
)

// Loopback returns the ends of a real TCP connection.
func Loopback() (client, server net.Conn, err error) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, nil, err
	}
	defer l.Close()
	if client, err = net.Dial("tcp", l.Addr().String()); err != nil {
		return nil, nil, err
	}
	if server, err = l.Accept(); err != nil {
		client.Close()
		return nil, nil, err
	}
	return client, server, nil
}

// backlog is how many connections wait for Accept before Dial blocks. It is
// Linux's default.
const backlog = 4096

// A Listener accepts the connections that its Dial method makes.
type Listener struct {
	link   Link
	queue  chan net.Conn
	closed chan struct{}
	close  func()
}

// Listen returns a listener of pipes over link.
func Listen(link Link) *Listener {
	closed := make(chan struct{})
	return &Listener{link, make(chan net.Conn, backlog), closed, sync.OnceFunc(func() { close(closed) })}
}

// Dial returns a connection whose other end waits for Accept.
func (l *Listener) Dial() *Conn {
	client, server := Pipe(l.link)
	l.Deliver(server)
	return client
}

// Deliver makes Accept return conn.
func (l *Listener) Deliver(conn net.Conn) {
	select {
	case <-l.closed:
		_ = conn.Close()
		return
	default:
	}
	select {
	case l.queue <- conn:
	case <-l.closed:
		_ = conn.Close()
	}
}

// Accept implements [net.Listener].
func (l *Listener) Accept() (net.Conn, error) {
	select {
	case conn := <-l.queue:
		return conn, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

// Close implements [net.Listener].
func (l *Listener) Close() error {
	l.close()
	return nil
}

// Addr implements [net.Listener].
func (*Listener) Addr() net.Addr { return addr{} }
