//go:build unix && !aix

package mux

import (
	"errors"
	"io"
	"os"
	"testing"
	"time"

	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

// crowded gives p so many streams that they need rations.
func crowded(p *pair) *pair {
	for range maxRations {
		p.open()
	}
	return p
}

// relayFrom has st read data from a socket, and finish.
func relayFrom(t *testing.T, st *Stream, data []byte) func() error {
	far, near := testnet.TCPPair(t)
	go func() { _ = errors.Join(write(far, data), far.CloseWrite()) }()
	return async(func() error {
		_, err := st.ReadFrom(near)
		if err == nil {
			err = st.CloseWrite()
		}
		return err
	})
}

func TestStalledStreamsHoldNoRation(t *testing.T) {
	p, data := crowded(newTCPPair(t)), testnet.Data(1, 2*initialWindow)
	for range maxRations + 1 {
		a, _ := p.open()
		relayFrom(t, a, data)
		awaitState(t, p.client, "the stream stalls", func() bool { return a.credit == 0 && a.writing && p.client.rations.held == 0 })
	}
	a, b := p.open()
	sent := relayFrom(t, a, data)
	wantData(t, b, data, nil)
	wantErr(t, "ReadFrom", sent(), nil)
}

func TestReadFromFindsTheEndWithoutCredit(t *testing.T) {
	a, _ := crowded(newTCPPair(t)).open()
	wantErr(t, "deadline", a.SetWriteDeadline(time.Now().Add(time.Minute)), nil)
	wantErr(t, "ReadFrom", relayFrom(t, a, make([]byte, initialWindow))(), nil)
}

func TestStreamsThatShareRationsFinishOrFail(t *testing.T) {
	p, data := newPair(t, testnet.Link{Buffer: 4 << 10}, nil), testnet.Data(1, 100<<10)
	var senders, receivers []*Stream
	for range 3 * maxRations {
		a, b := p.open()
		senders, receivers = append(senders, a), append(receivers, b)
	}
	p.wire.Freeze(true)
	sent := make(map[*Stream]func() error)
	for _, a := range senders {
		sent[a] = relayFrom(t, a, data)
	}
	r := &p.client.rations
	awaitState(t, p.client, "all wait", func() bool { return len(p.client.out.waiting)+len(r.waiting) == len(senders) })

	late := senders[len(senders)-1]
	wantErr(t, "deadline", late.SetWriteDeadline(time.Now()), nil)
	wantErr(t, "ReadFrom past its deadline", sent[late](), os.ErrDeadlineExceeded)
	late.Close()
	p.wire.Freeze(false)
	_, err := io.Copy(io.Discard, receivers[len(senders)-1])
	wantErr(t, "reading what was cut short", err, ErrReset)
	for i, a := range senders[:len(senders)-1] {
		wantData(t, receivers[i], data, nil)
		wantErr(t, "ReadFrom", sent[a](), nil)
	}
	awaitState(t, p.client, "all rations are back", func() bool { return r.held == 0 && len(r.waiting) == 0 })
}

func TestRationsGoToTheOldest(t *testing.T) {
	bubble(t, func(t *testing.T) {
		p := crowded(newPair(t, testnet.Link{}, nil))
		next := func() directWriter { a, _ := p.open(); return directWriter{a} }
		var holders []directWriter
		for range maxRations {
			if holders = append(holders, next()); holders[len(holders)-1].Ration() == 0 {
				t.Fatal("a ration was refused")
			}
		}
		served := make(chan int, 3)
		line := []directWriter{next(), next(), next()}
		for i, w := range line {
			go func() { w.AwaitRation(); served <- i }()
			time.Sleep(time.Millisecond)
		}
		wantErr(t, "Reset", line[1].stream.Reset(), nil)
		for _, want := range []int{1, 0, 2} {
			time.Sleep(time.Millisecond)
			if len(served) != 1 || <-served != want {
				t.Fatalf("stream %d was not served next, and alone", want)
			}
			holders[want].ReturnRation()
			if want != 2 && next().Ration() != 0 {
				t.Fatal("a newcomer passed the line")
			}
		}
	})
}
