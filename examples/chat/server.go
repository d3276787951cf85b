package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"path/filepath"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/keyaknet/keyaknet/channel"
)

const (
	maxMembers = 256

	// A sender is held to a pace, so that piping in a file does not overflow
	// the queues of those who do read.
	linesPerSecond = 500
	queueSize      = 4096
)

func runServer(ctx context.Context, addr, dir string, out io.Writer) error {
	key, err := loadOrMakeKey(filepath.Join(dir, "server.key"))
	if err != nil {
		return err
	}
	ln, err := channel.Listen("tcp", addr, &channel.Config{Key: key, VerifyPeer: channel.AnyPeer, NextProtos: []string{protocol}})
	if err != nil {
		return err
	}
	_, _ = fmt.Fprintf(out, "listening on %v with the key %v\n", ln.Addr(), key.Public())
	return serve(ctx, ln, maxMembers)
}

// serve runs a room with the given number of seats, until ctx ends.
func serve(ctx context.Context, ln net.Listener, seats int) error {
	var visits sync.WaitGroup
	defer visits.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	context.AfterFunc(ctx, func() { ln.Close() })

	r := &room{seats: make(chan struct{}, seats), members: map[*member]bool{}}
	for {
		conn, err := ln.Accept()
		if errors.Is(err, net.ErrClosed) {
			return nil
		} else if err != nil {
			return err
		}
		visits.Go(func() { r.visit(ctx, &member{conn: conn.(*channel.Conn)}) })
	}
}

type room struct {
	seats chan struct{} // holds a token for each visit, named or not yet

	mu      sync.Mutex // guards members, and gives everyone the same order of lines
	members map[*member]bool
}

// visit serves one connection from greeting to close.
func (r *room) visit(ctx context.Context, m *member) {
	defer m.conn.Close()
	defer context.AfterFunc(ctx, m.cut)()
	_ = m.conn.SetReadDeadline(time.Now().Add(patience))
	select {
	case r.seats <- struct{}{}:
		defer func() { <-r.seats }()
	default:
		m.write("the room is full; try again later")
		return
	}
	m.write(greeting)
	lines := newLineReader(m.conn, maxMessage)
	name, err := lines.ReadLine()
	if err != nil || !validName.MatchString(name) {
		m.write("* " + errBadName.Error())
		m.cut()
		return
	}
	// People may be silent for long. TCP keep-alive finds those who are gone.
	_ = m.conn.SetReadDeadline(time.Time{})
	m.label, m.queue = label(name, m.conn.ConnectionState().Peer), make(chan string, queueSize)

	var writer sync.WaitGroup
	defer writer.Wait()
	writer.Go(func() {
		for line := range m.queue {
			m.write(line)
		}
	})
	r.join(m)
	if err := r.relay(ctx, m, lines); !errors.Is(err, io.EOF) {
		m.cut()
		r.leave(m, "lost the connection")
		return
	}
	r.leave(m, "left")
}

// relay passes on what m says, and returns what ended that.
func (r *room) relay(ctx context.Context, m *member, lines lineReader) error {
	for pace := rate.NewLimiter(linesPerSecond, linesPerSecond); ; {
		if err := pace.Wait(ctx); err != nil {
			return err
		}
		switch line, err := lines.ReadLine(); {
		case errors.Is(err, errTooLong):
			m.send("* not sent: " + err.Error())
		case err != nil:
			return err
		case line != "":
			r.mu.Lock()
			r.tellOthers(m, m.label+" "+line)
			r.mu.Unlock()
		}
	}
}

func (r *room) join(m *member) {
	r.mu.Lock()
	defer r.mu.Unlock()
	m.send("* you joined as " + m.label)
	for other := range r.members {
		m.send("* " + other.label + " is here")
	}
	r.members[m] = true
	r.tellOthers(m, "* "+m.label+" joined")
}

func (r *room) leave(m *member, how string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.members, m)
	close(m.queue)
	r.tellOthers(m, "* "+m.label+" "+how)
}

// tellOthers never waits. r.mu is held.
func (r *room) tellOthers(m *member, line string) {
	for other := range r.members {
		if other != m {
			other.send(line)
		}
	}
}

type member struct {
	conn  *channel.Conn
	label string
	queue chan string // lines on their way to conn
}

// send queues a line, or drops a member who has fallen too far behind.
func (m *member) send(line string) {
	select {
	case m.queue <- line:
	default:
		m.cut()
	}
}

func (m *member) write(line string) {
	if err := writeLine(m.conn, line); err != nil {
		m.cut()
	}
}

// cut ends the connection at once, so that both ends read an error.
func (m *member) cut() { m.conn.NetConn().Close() }
