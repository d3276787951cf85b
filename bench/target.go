package main

import (
	"bytes"
	"errors"
	"io"
	"net"
	"sync/atomic"
	"time"

	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

// A visitor's first byte says what it wants. The target echoes all the bytes of
// any other visitor, the first one too.
const wantsDownload = 'D'

// visitLimit ends a row whose tunnel has stalled.
const visitLimit = 5 * time.Minute

// visiting measures a tunnel from the outside. The function that it is given
// prepares a trial on a route that is ready.
func visiting(lay topology, start forwarder, prepare func(*route) (trial, error)) contender {
	return func(e *env) (trial, error) {
		r, err := readyRoute(e, lay, start)
		if err != nil {
			return nil, err
		}
		return prepare(r)
	}
}

// readyRoute returns once a visitor has had an answer from the target.
func readyRoute(e *env, lay topology, start forwarder) (*route, error) {
	r, err := lay(e)
	if err != nil {
		return nil, err
	}
	l, err := r.server.Listen("tcp", r.target)
	if err != nil {
		return nil, err
	}
	e.after(func() { l.Close() })
	go func() {
		for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
			go serveVisitor(conn)
		}
	}()
	if err := start(r); err != nil {
		return nil, err
	}
	return r, r.shortVisit()
}

var downloadData = make([]byte, bulkWrite)

func serveVisitor(conn net.Conn) {
	defer conn.Close()
	buf := make([]byte, 2*shortMessage)
	n, err := conn.Read(buf)
	for err == nil && buf[0] == wantsDownload {
		err = testnet.Write(conn, downloadData)
	}
	for ; err == nil; n, err = conn.Read(buf) {
		if testnet.Write(conn, buf[:n]) != nil {
			return
		}
		if n == len(buf) && n < bulkWrite {
			buf = make([]byte, bulkWrite)
		}
	}
}

func (r *route) connect() (net.Conn, error) {
	conn, err := r.client.Dial("tcp", r.entry)
	if err != nil {
		return nil, err
	}
	return conn, conn.SetDeadline(time.Now().Add(visitLimit))
}

// shortVisit connects, makes one round trip and closes.
func (r *route) shortVisit() error {
	conn, err := r.connect()
	if err != nil {
		return err
	}
	defer conn.Close()
	return roundTrip(conn)
}

var question = bytes.Repeat([]byte{'?'}, shortMessage)

// roundTrip sends a short message to a target that echoes, and checks the answer.
func roundTrip(conn net.Conn) error {
	if err := testnet.Write(conn, question); err != nil {
		return err
	}
	var answer [shortMessage]byte
	if _, err := io.ReadFull(conn, answer[:]); err != nil {
		return err
	}
	if !bytes.Equal(answer[:], question) {
		return errors.New("the echo differs from what was sent")
	}
	return nil
}

// download keeps n downloads going for settle, and then while during runs. It
// returns their Mbit/s in that second period.
func (r *route) download(n int, settle time.Duration, during func() error) (float64, error) {
	var open env
	defer open.close()
	var total atomic.Int64
	failed := make(chan error, n)
	for range n {
		conn, err := r.connect()
		if err != nil {
			return 0, err
		}
		open.after(func() { conn.Close() })
		go func() {
			err := testnet.Write(conn, []byte{wantsDownload})
			for buf := make([]byte, bulkWrite); err == nil; {
				var n int
				n, err = conn.Read(buf)
				total.Add(int64(n))
			}
			failed <- err
		}()
	}
	time.Sleep(settle)
	began, before := time.Now(), total.Load()
	err := during()
	if len(failed) > 0 {
		err = errors.Join(err, <-failed)
	}
	return float64(total.Load()-before) * 8 / 1e6 / time.Since(began).Seconds(), err
}
