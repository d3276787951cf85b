package main

import (
	"context"
	"errors"
	"io"
	"net"
)

// forward leads visitors to e.open, and what e accepts to the target. It never returns.
func (e end) forward() {
	if e.open != nil {
		visitors := must(net.Listen("tcp", "127.0.0.1:0"))
		logger.Info("forwarding", "listen", visitors.Addr().String())
		go serve(visitors.Accept, func(visitor net.Conn) {
			conn, err := e.open(context.Background(), "tcp", "ignored")
			if err != nil {
				report("not opened", err)
				reset(visitor)
				return
			}
			join(visitor, conn)
		})
	}
	if e.accept != nil {
		go serve(e.accept, func(conn net.Conn) { join(conn, must(net.Dial("tcp", *target))) })
	}
	select {}
}

func serve(accept func() (net.Conn, error), handle func(net.Conn)) {
	for {
		conn, err := accept()
		if err != nil {
			report("not accepting", err)
			return
		}
		go handle(conn)
	}
}

// join passes on data and EOF in each direction, and any error as a reset.
func join(a, b net.Conn) {
	done := make(chan error, 2)
	pass := func(to, from net.Conn) {
		_, err := io.Copy(to, from)
		if err == nil {
			err = to.(interface{ CloseWrite() error }).CloseWrite()
		}
		done <- err
	}
	go pass(a, b)
	go pass(b, a)
	for range 2 {
		if err := <-done; err != nil {
			report("connection failed", err)
			reset(a)
			reset(b)
			return
		}
	}
	a.Close()
	b.Close()
}

func reset(conn net.Conn) {
	if socket, ok := conn.(*net.TCPConn); ok {
		_ = socket.SetLinger(0)
		_ = socket.Close()
		return
	}
	_ = conn.(interface{ Reset() error }).Reset()
}

// report logs err with the names of the library's errors that it matches.
func report(msg string, err error) {
	var matches []string
	for name, cause := range causes {
		if errors.Is(err, cause) {
			matches = append(matches, name)
		}
	}
	logger.Info(msg, "error", err, "is", matches)
}
