package mux

import (
	"bytes"
	"errors"
	"io"
	"math"
	"slices"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"

	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

func frame(h header) []byte { return h.appendTo(nil) }

func dataFrame(stream uint32, flags frameFlags, body string) []byte {
	return append(frame(header{typeData, flags, stream, uint32(len(body))}), body...)
}

// violations are what a client may not send.
var violations = map[string][]byte{
	"another protocol":  []byte("GET / HTTP/1.1\r\n\r\n"),
	"unknown type":      frame(header{kind: 4}),
	"stream zero":       frame(signal(0, flagSYN)),
	"the server's ID":   frame(signal(2, flagSYN)),
	"opened twice":      slices.Concat(frame(signal(1, flagSYN)), frame(signal(1, flagSYN))),
	"data after FIN":    slices.Concat(frame(signal(1, flagSYN|flagFIN)), dataFrame(1, 0, "x")),
	"over the window":   frame(header{typeData, flagSYN, 1, initialWindow + 1}),
	"a body of 4 GiB":   frame(header{typeData, flagSYN, 1, math.MaxUint32}),
	"credit that wraps": frame(header{typeWindowUpdate, flagSYN, 1, math.MaxUint32}),
}

// rawPeer returns a server's session, and the connection of its client.
func rawPeer(t *testing.T) (*Session, *testnet.Conn) {
	a, b := testnet.Pipe(testnet.Link{})
	s := must(Server(b, nil))
	t.Cleanup(func() {
		_ = a.Close()
		s.Close()
	})
	return s, a
}

func TestViolationsEndTheSession(t *testing.T) {
	for name, frames := range violations {
		t.Run(name, func(t *testing.T) {
			s, peer := rawPeer(t)
			must(peer.Write(append(slices.Clone(frames), "body"...)))
			<-s.Done()
			wantErr(t, "Err", s.Err(), errProtocol)
		})
	}
}

func TestFlagsMayShareAFrameWithData(t *testing.T) {
	s, peer := rawPeer(t)
	must(peer.Write(dataFrame(1, flagSYN|flagFIN, "all in one")))
	wantData(t, must(s.Accept()), []byte("all in one"), nil)

	st := must(s.Open(t.Context()))
	must(peer.Write(dataFrame(2, flagACK|flagRST, "taken, then reset")))
	wantData(t, st, []byte("taken, then reset"), ErrReset)
}

func TestFINCountsOnlyAfterItsWholeFrame(t *testing.T) {
	s, peer := rawPeer(t)
	whole := dataFrame(1, flagSYN|flagFIN, "cut here")
	must(peer.Write(whole[:len(whole)-5]))
	_ = peer.Close()
	wantData(t, must(s.Accept()), []byte("cut"), ErrLinkLost)
}

func TestAPeerThatAsksAndNeverReadsIsDropped(t *testing.T) {
	for name, ask := range map[string]func(i uint32) header{
		"pings":   func(i uint32) header { return header{typePing, flagSYN, 0, i} },
		"streams": func(i uint32) header { return signal(2*i+1, flagSYN) },
	} {
		t.Run(name, func(t *testing.T) {
			s, peer := rawPeer(t)
			for i := range uint32(3 * maxAnswers) {
				if write(peer, frame(ask(i))) != nil {
					wantErr(t, "Err", s.Err(), ErrLinkLost)
					return
				}
			}
			t.Error("the session queues answers without a bound")
		})
	}
}

func TestUnacceptedStreamsAreBoundedEvenIfReset(t *testing.T) {
	bubble(t, func(t *testing.T) {
		s, peer := rawPeer(t)
		go func() { _, _ = io.Copy(io.Discard, peer) }()
		for i := range uint32(3 * s.cfg.MaxStreams) {
			must(peer.Write(frame(signal(2*i+1, flagSYN|flagRST))))
		}
		synctest.Wait()
		if len(s.backlog) != s.cfg.MaxStreams || s.yamux.NumStreams() != 0 {
			t.Errorf("%d streams wait, and yamux holds %d", len(s.backlog), s.yamux.NumStreams())
		}
	})
}

func TestShortAnswersThatNobodyReadsAreBounded(t *testing.T) {
	bubble(t, func(t *testing.T) {
		s, peer := rawPeer(t)
		go func() {
			for st, err := s.Accept(); err == nil; st, err = s.Accept() {
				go func() { _, _ = write(st, make([]byte, sparseSize)), st.Close() }()
			}
		}()
		for i := range uint32(2000) {
			must(peer.Write(frame(signal(2*i+1, flagSYN))))
			synctest.Wait()
		}
		if queued := len(s.out.queue); queued > 1<<20 {
			t.Errorf("%d bytes are queued", queued)
		}
	})
}

// scripted is a connection that reads a script, and whose writes vanish.
type scripted struct {
	*testnet.Conn
	script io.Reader
}

func (c scripted) Read(p []byte) (int, error) { return c.script.Read(p) }
func (scripted) Write(p []byte) (int, error)  { return len(p), nil }

// FuzzFrames feeds a session whole, and a byte at a time. Nothing may hang, and
// each stream must read the same both ways.
func FuzzFrames(f *testing.F) {
	for _, frames := range violations {
		f.Add(frames)
	}
	f.Add(slices.Concat(dataFrame(1, flagSYN, "one"), dataFrame(3, flagSYN|flagRST, "two"), frame(header{typePing, flagSYN, 0, 7}),
		frame(header{typeWindowUpdate, 0, 1, 1000}), dataFrame(1, flagFIN, "more"), dataFrame(9, 0, "stray"), frame(header{kind: typeGoAway})))
	f.Fuzz(func(t *testing.T, frames []byte) {
		if len(frames) >= headerSize {
			if h, err := parseHeader(frames); err == nil && !bytes.HasPrefix(frames, frame(h)) {
				t.Fatalf("header %+v does not encode as it was read", h)
			}
		}
		whole := replay(t, bytes.NewReader(frames))
		if trickled := replay(t, iotest.OneByteReader(bytes.NewReader(frames))); !slices.Equal(whole, trickled) {
			t.Fatalf("read whole: %+v\nby the byte: %+v", whole, trickled)
		}
	})
}

type outcome struct {
	data  string
	clean bool
}

func replay(t *testing.T, script io.Reader) (streams []outcome) {
	idle, _ := testnet.Pipe(testnet.Link{})
	s := must(Server(scripted{idle, script}, &Config{MaxStreams: 4, LinkTimeout: time.Hour}))
	defer s.Close()
	<-s.Done()
	wantErr(t, "Err", s.Err(), ErrLinkLost)
	for {
		st, err := s.AcceptStream(t.Context())
		if err != nil {
			return streams
		}
		data, err := io.ReadAll(st)
		if err != nil && !errors.Is(err, ErrReset) && !errors.Is(err, ErrLinkLost) {
			t.Fatalf("unexpected error %v", err)
		}
		streams = append(streams, outcome{string(data), err == nil})
	}
}
