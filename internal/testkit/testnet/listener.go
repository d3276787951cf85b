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
	queue  chan *Conn
	closed chan struct{}
	close  func()
}

// Listen returns a listener of pipes over link.
func Listen(link Link) *Listener {
	closed := make(chan struct{})
	return &Listener{link, make(chan *Conn, backlog), closed, sync.OnceFunc(func() { close(closed) })}
}

// Dial returns a connection whose other end waits for Accept.
func (l *Listener) Dial() *Conn {
	client, server := Pipe(l.link)
	select {
	case l.queue <- server:
	case <-l.closed:
		_ = server.Close()
	}
	return client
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
