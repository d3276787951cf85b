package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

// openRoom serves a room on a simulated link until the test ends.
func openRoom(t *testing.T, seats int) *testnet.Listener {
	ln := testnet.Listen(testnet.Link{Buffer: 4096})
	secure := channel.NewListener(ln, &channel.Config{Key: must(channel.GenerateKey()), VerifyPeer: channel.AnyPeer})
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error)
	go func() { done <- serve(ctx, secure, seats) }()
	t.Cleanup(func() {
		cancel()
		if err := <-done; err != nil {
			t.Error(err)
		}
	})
	return ln
}

// A visitor speaks the protocol with none of the client's checks.
type visitor struct {
	*channel.Conn
	transcript
	label string
}

func knock(t *testing.T, ln *testnet.Listener, name string) *visitor {
	key := must(channel.GenerateKey())
	conn := channel.Client(ln.Dial(), &channel.Config{Key: key, VerifyPeer: channel.AnyPeer})
	t.Cleanup(func() { conn.Close() })
	return &visitor{conn, transcript{t, bufio.NewReader(conn)}, name + " [" + key.Public().String()[:12] + "]"}
}

// join adds a visitor to a room that holds at most one other.
func join(t *testing.T, ln *testnet.Listener, name string, others ...*visitor) *visitor {
	v := knock(t, ln, name)
	v.expect(greeting)
	v.say(name)
	v.expect("* you joined as " + v.label)
	for _, other := range others {
		v.expect("* " + other.label + " is here")
		other.expect("* " + v.label + " joined")
	}
	return v
}

func (v *visitor) say(line string) { must(io.WriteString(v, line+"\n")) }

func TestServerCleansAndLimitsLines(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ln := openRoom(t, 2)
		alice := join(t, ln, "alice")
		bob := join(t, ln, "bob", alice)
		time.Sleep(time.Hour) // silence is allowed

		longest := strings.Repeat("x", maxMessage)
		bob.say("\x1b[2J\r\u202ehi\n\n" + longest + "x\n" + longest)
		alice.expect(bob.label+" ?[2J??hi", bob.label+" "+longest)
		bob.expect("* not sent: a line may have at most 1024 bytes")

		must(io.WriteString(bob, "unfinis"))
		bob.NetConn().Close()
		alice.expect("* " + bob.label + " lost the connection")
	})
}

func TestStalledMemberHoldsUpNobody(t *testing.T) {
	for name, lines := range map[string]int{"full queue": queueSize + 1000, "write timeout": 400} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				ln := openRoom(t, 3)
				alice := join(t, ln, "alice")
				stalled := join(t, ln, "stalled", alice)
				bob := knock(t, ln, "bob")
				bob.say("bob")
				alice.expect("* " + bob.label + " joined")
				go func() { _, _ = io.Copy(io.Discard, bob) }()

				start, notice, dropped := time.Now(), "* "+stalled.label+" lost the connection", false
				for i := range lines {
					bob.say(fmt.Sprint(i))
					got := alice.next()
					if got == notice {
						got, dropped = alice.next(), true
					}
					if want := fmt.Sprint(bob.label, " ", i); got != want {
						t.Fatalf("got %q, want %q", got, want)
					}
				}
				if took, pace := time.Since(start), time.Duration(lines)*time.Second/linesPerSecond; took > pace || took < pace-2*time.Second {
					t.Errorf("took %v, want just under %v", took, pace)
				}
				if dropped != (lines > queueSize) {
					t.Fatalf("dropped = %v after %d lines", dropped, lines)
				}
				if !dropped {
					alice.expect(notice)
				}
				if _, err := io.ReadAll(stalled); !errors.Is(err, channel.ErrTruncated) {
					t.Errorf("the dropped member read %v", err)
				}
			})
		})
	}
}

func TestSeats(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ln := openRoom(t, 1)
		silent := knock(t, ln, "")
		silent.expect(greeting)
		late := knock(t, ln, "late")
		if err := enter(late.Conn, newLineReader(late, maxShown), "late"); err == nil || !strings.Contains(err.Error(), "the room is full") {
			t.Errorf("enter: %v", err)
		}
		time.Sleep(patience + time.Second)

		impostor := knock(t, ln, "")
		impostor.say("alice [AAAAAAAAAAAA]")
		impostor.expect(greeting, "* "+errBadName.Error())
		synctest.Wait()
		join(t, ln, "alice")
	})
}
