package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/keyaknet/keyaknet/channel"
)

func runClient(ctx context.Context, addr, dir, name string, in io.Reader, out io.Writer) error {
	if !validName.MatchString(name) {
		return fmt.Errorf("give -name: %w", errBadName)
	}
	key, err := loadOrMakeKey(filepath.Join(dir, "client-"+name+".key"))
	if err != nil {
		return err
	}
	conn, err := dialPinned(ctx, addr, dir, key, out)
	if err != nil {
		return err
	}
	hangUp := sync.OnceFunc(func() { conn.Close() }) // a second call waits for the first
	defer hangUp()
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	context.AfterFunc(ctx, hangUp)

	lines := newLineReader(conn, maxShown)
	if err := enter(conn, lines, name); err != nil {
		return fmt.Errorf("joining: %w", err)
	}
	screen, err := openConsole(in, out, label(name, key.Public())+" ")
	if err != nil {
		return err
	}
	defer screen.Close()

	// A read of the keyboard cannot be interrupted, so nothing waits for speak.
	var unsent atomic.Int64
	go func() {
		if err := speak(conn, screen, &unsent); err != nil {
			stop(err)
		}
	}()
	err = listen(lines, screen)
	if cause := context.Cause(ctx); cause != nil {
		err = cause
	}
	if errors.Is(err, errQuit) {
		return nil
	}
	// A person saw each refusal. A script has only the exit code.
	if n := unsent.Load(); err == nil && n > 0 {
		return fmt.Errorf("%d of the lines were not sent: %w", n, errTooLong)
	}
	return err
}

// dialPinned trusts the first key that addr shows, and no other after that.
func dialPinned(ctx context.Context, addr, dir string, key *channel.PrivateKey, out io.Writer) (*channel.Conn, error) {
	pinned, err := loadPin(dir, addr)
	if err != nil {
		return nil, err
	}
	dialer := channel.Dialer{Config: &channel.Config{Key: key, VerifyPeer: pinned.verify, NextProtos: []string{protocol}}}
	dialed, err := dialer.DialContext(ctx, "tcp", addr)
	if untrusted, ok := errors.AsType[*channel.UntrustedPeerError](err); ok {
		return nil, untrusted.Err
	} else if err != nil {
		return nil, fmt.Errorf("%w; is a chat server running at %s?", err, addr)
	}
	conn := dialed.(*channel.Conn)
	if server := conn.ConnectionState().Peer; !pinned.known {
		if err := pinned.save(server); err != nil {
			conn.Close()
			return nil, err
		}
		_, _ = fmt.Fprintf(out, "* first visit: pinned the server's key %v\n", server)
	}
	return conn, nil
}

func enter(conn *channel.Conn, lines lineReader, name string) error {
	_ = conn.SetReadDeadline(time.Now().Add(patience))
	first, err := lines.ReadLine()
	if err != nil {
		return err
	}
	if first != greeting {
		return fmt.Errorf("the server says: %s", first)
	}
	return errors.Join(conn.SetReadDeadline(time.Time{}), writeLine(conn, name))
}

// speak sends the user's lines. At their end it closes only its own direction:
// the server's close, in answer, proves that all of them arrived.
func speak(conn *channel.Conn, screen console, unsent *atomic.Int64) error {
	for {
		line, err := screen.ReadLine()
		switch {
		case errors.Is(err, errTooLong):
			unsent.Add(1)
			_, err = fmt.Fprintln(screen, "* not sent:", err)
		case errors.Is(err, io.EOF):
			_ = conn.SetWriteDeadline(time.Now().Add(patience))
			return connectionLost(conn.CloseWrite())
		case err == nil:
			err = connectionLost(writeLine(conn, line))
		}
		if err != nil {
			return err
		}
	}
}

// listen shows the server's lines, until it closes.
func listen(lines lineReader, screen console) error {
	for {
		line, err := lines.ReadLine()
		switch {
		case errors.Is(err, io.EOF):
			return nil
		case errors.Is(err, errTooLong):
			line = "* skipped an over-long line from the server"
		case err != nil:
			return connectionLost(err)
		}
		if _, err := fmt.Fprintln(screen, line); err != nil {
			return err
		}
	}
}

func connectionLost(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("lost the connection to the server: %w", err)
}
