package resume

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"syscall"
	"testing"
	"time"

	"github.com/keyaknet/keyaknet/internal/errno"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

// A party is one application: it sends its data, and reads the other's to the end.
type party struct {
	data                        []byte
	writeSize                   int
	readAfter                   time.Duration
	got                         []byte
	writeErr, readErr, closeErr error
}

func (p *party) run(c *Conn) error {
	sent := async(func() error {
		for rest := p.data; len(rest) > 0; rest = rest[min(p.writeSize, len(rest)):] {
			if err := write(c, rest[:min(p.writeSize, len(rest))]); err != nil {
				return err
			}
		}
		return c.CloseWrite()
	})
	time.Sleep(p.readAfter)
	p.got, p.readErr = io.ReadAll(c)
	p.writeErr = sent()
	p.closeErr = c.Close()
	<-c.Done()
	return nil
}

// converse runs both parties to their ends, and checks what holds whatever the
// links did. It reports whether all data arrived.
func (w *world) converse(a, b *party) (whole bool) {
	w.Helper()
	served := async(func() error {
		conn, err := w.ln.Accept()
		if err == nil {
			return b.run(conn.(*Conn))
		}
		return err
	})
	client, err := Dial(w.Context(), w.dial, &w.cfg)
	if err != nil {
		time.Sleep(20 * time.Minute)
		w.ln.Close()
		if served() == nil && (b.readErr == nil || len(b.got) > 0) {
			w.Errorf("Dial failed, and the server read %d bytes and %v", len(b.got), b.readErr)
		}
		return false
	}
	_, _ = a.run(client), served()
	for _, way := range [][2]*party{{a, b}, {b, a}} {
		from, to := way[0], way[1]
		switch complete := bytes.Equal(to.got, from.data); {
		case !bytes.HasPrefix(from.data, to.got):
			w.Error("wrong bytes arrived")
		case to.readErr == nil && !complete:
			w.Errorf("EOF after %d of %d bytes", len(to.got), len(from.data))
		case to.readErr != nil && (errors.Is(to.readErr, io.EOF) || errors.Is(to.readErr, ErrProtocol)):
			w.Errorf("Read failed with %v", to.readErr)
		case from.writeErr == nil && from.closeErr == nil && !complete:
			w.Errorf("Close succeeded, and %d of %d bytes arrived", len(to.got), len(from.data))
		}
	}
	return a.readErr == nil && b.readErr == nil
}

func smallParties() (a, b *party) {
	return &party{data: testnet.Data(1, 60), writeSize: 25}, &party{data: testnet.Data(2, 40), writeSize: 40}
}

// handshakeSize returns the bytes of a channel's handshake, by direction.
func handshakeSize(t *testing.T) (size [2]int) {
	simulate(t, testnet.Link{}, Config{}, func(w *world) {
		conn := must(w.dial(w.Context()))
		size = w.allWires()[0].moved
		_ = conn.Reset()
	})
	return size
}

// The first link fails at each offset after its handshake. Then it fails early,
// and the second one at each offset, which is during the join and after.
func TestFaultAtEveryOffset(t *testing.T) {
	skip, step := handshakeSize(t), 1
	if testing.Short() || testnet.RaceEnabled() {
		step = 7
	}
	const openSize = 20 + headerSize + termsSize + len(idleTag) + 4
	for link := range 2 {
		for direction := range 2 {
			for offset := 0; offset < 330; offset += step {
				for _, f := range []fault{faultCut, faultFreeze + fault(offset%3)} {
					simulate(t, testnet.Link{Delay: time.Millisecond}, Config{}, func(w *world) {
						w.prepare = func(index int, end *wire) {
							switch index {
							case link:
								end.fault, end.cutAfter[direction] = f, skip[direction]+offset
							case 0:
								end.cutAfter[up] = skip[up] + openSize + 70
							}
						}
						a, b := smallParties()
						whole, established := w.converse(a, b), link == 1 || offset > openSize
						if established && !whole || established && f == faultCut && errors.Join(a.closeErr, b.closeErr) != nil {
							w.Errorf("client: %+v\nserver: %+v", *a, *b)
						}
					})
					if t.Failed() {
						t.Fatalf("with fault %d on link %d, direction %d, at offset %d", f, link, direction, offset)
					}
				}
			}
		}
	}
}

// randomParty may have so much to say, and start reading so late, that every
// buffer fills.
func randomParty(rng *rand.Rand, large bool) *party {
	size := rng.IntN(3000)
	if large {
		size = rng.IntN(4 * initialCredit)
	}
	return &party{
		data: testnet.Data(byte(rng.Uint32()), size), writeSize: 1 + size/(1+rng.IntN(20)),
		readAfter: time.Duration(rng.IntN(2)*rng.IntN(20_000)) * time.Millisecond,
	}
}

func TestRandomSchedules(t *testing.T) {
	schedules := uint64(1000)
	if testing.Short() || testnet.RaceEnabled() {
		schedules = 100
	}
	skip := handshakeSize(t)
	for seed := range schedules {
		rng := rand.New(rand.NewPCG(seed, 0))
		large, fatal := seed%8 == 0, seed%5 == 0
		// At the longest delay a handshake outlasts attemptEvery, so attempts race.
		path := testnet.Link{Delay: []time.Duration{0, time.Millisecond, 40 * time.Millisecond, 900 * time.Millisecond}[rng.IntN(4)]}
		cfg := Config{MaxBuffer: initialCredit, Grace: 5*time.Second + 40*path.Delay, RekeyInterval: []time.Duration{0, 7 * time.Second}[rng.IntN(2)]}
		simulate(t, path, cfg, func(w *world) {
			a, b := randomParty(rng, large), randomParty(rng, large)
			faulty, lastLink := 1+rng.IntN(4), rng.IntN(3)
			w.prepare = func(index int, end *wire) {
				if index < faulty {
					direction := rng.IntN(2)
					end.fault, end.cutAfter[direction] = fault(rng.IntN(int(faultCount))), rng.IntN(300+len(a.data))
					if index == 0 || rng.IntN(4) > 0 {
						end.cutAfter[direction] += skip[direction] + 40
					}
				}
				if fatal && index == lastLink {
					w.dialErr = []error{syscall.ECONNREFUSED, errno.ENETUNREACH, ErrSessionLost}[rng.IntN(3)]
				}
			}
			// One stuck handshake can use up a server's grace, so only that may lose a session.
			if !w.converse(a, b) && !fatal && (faulty == 1 || !errors.Is(b.readErr, ErrExpired)) {
				w.Errorf("the session was lost: %v; %v", a.readErr, b.readErr)
			}
		})
		if t.Failed() {
			t.Fatal(fmt.Sprint("with the seed ", seed))
		}
	}
}
