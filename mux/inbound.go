package mux

import (
	"errors"
	"fmt"
	"io"
	"math"
	"sync/atomic"

	"github.com/keyaknet/keyaknet/internal/bufpool"
	"github.com/keyaknet/keyaknet/internal/resumable"
)

const (
	inlineSize = 2 << 10   // read into while frames are small
	readSize   = 256 << 10 // borrowed while they are not

	// maxEmptyReads is the patience for a connection that returns (0, nil).
	maxEmptyReads = 100
)

// inbound turns the peer's frames into those that yamux should see. Only yamux's
// receiving goroutine uses it, through yamuxConn.Read.
type inbound struct {
	session  *Session
	received atomic.Uint64

	raw      []byte // from the connection, not yet dealt with
	borrowed *bufpool.Buffer
	inline   [inlineSize]byte
	lastRead int

	frame   header // what is left to do of the peer's current frame
	code    uint32 // of its reset, if it has one
	inFrame bool

	handed  handoff
	sharing sharing // guarded by the session's lock
}

// stop ends the session after advance has failed.
func (in *inbound) stop(err error) {
	if err == io.EOF { //nolint:errorlint // a wrapped EOF is no clean end
		in.session.mu.Lock()
		in.session.gotLastFrame()
		in.session.stopUsingConn(linkLost(err), true)
		in.session.mu.Unlock()
	} else {
		in.session.disconnect(linkLost(err))
	}
	in.borrowed.Release()
	in.raw, in.borrowed = nil, nil
}

// advance works through the peer's frames until there is one for yamux.
func (in *inbound) advance() error {
	s := in.session
	s.mu.Lock()
	defer s.mu.Unlock()
	err := in.commit()
	for err == nil && in.handed.stream == nil {
		switch {
		case s.out.answers > maxAnswers:
			err = errors.New("the peer keeps asking, and does not read the answers")
		case len(s.released) > 0:
			in.forgetOne()
		case !s.greeted && !in.inFrame && beginsAsResume(in.raw):
			err = fmt.Errorf("%w: it speaks resume; %w", errProtocol, resumable.ErrOneEnd)
		case in.needsInput():
			s.mu.Unlock()
			err = in.fill()
			s.mu.Lock()
			if err == nil && isClosed(s.disconnected) {
				err = s.err // closing the connection did not end its Read
			}
		case in.inFrame:
			err = in.continueFrame()
		default:
			err = in.beginFrame()
		}
	}
	return err
}

func (in *inbound) needsInput() bool {
	if in.inFrame {
		return in.frame.kind == typeData && in.frame.length > 0 && len(in.raw) == 0
	}
	return len(in.raw) < headerSize
}

// fill adds to raw, which holds less than a header.
func (in *inbound) fill() error {
	buf := in.inline[:]
	if in.lastRead >= inlineSize-headerSize {
		if in.borrowed == nil {
			in.borrowed = bufpool.Get(readSize)
		}
		buf = in.borrowed.B
	}
	kept := copy(buf, in.raw)
	if len(buf) == inlineSize {
		in.borrowed.Release()
		in.borrowed = nil
	}
	for range maxEmptyReads {
		n, err := in.session.conn.Read(buf[kept:])
		in.raw, in.lastRead = buf[:kept+n], n
		if n > 0 {
			in.received.Add(uint64(n))
			return nil // the connection repeats an error that came with data
		}
		if err != nil {
			return err
		}
	}
	return io.ErrNoProgress
}

func (in *inbound) beginFrame() error {
	s := in.session
	h, err := parseHeader(in.raw)
	in.raw = in.raw[headerSize:]
	switch {
	case err != nil:
		return err
	case h.kind == typePing:
		s.gotPing(h)
	case h.kind == typeGoAway && h.length != goAwayNormal:
		return errors.New("the peer gave up on the session with an error")
	case h.kind == typeGoAway:
		s.peerLeaving = true
		s.startDraining()
	default:
		if in.code = 0; h.kind == typeWindowUpdate && h.flags&flagRST != 0 {
			in.code, h.length = h.length, 0
		}
		if h.kind == typeData {
			in.sharing.gotFrame(h.stream, int(min(h.length, largestBatch)))
		}
		in.frame, in.inFrame = h, true
	}
	return nil
}

// continueFrame deals with the next part of a stream's frame, in the order of
// opening, credit or data, and ending.
func (in *inbound) continueFrame() error {
	s, h := in.session, &in.frame
	if h.take(flagSYN) {
		st, err := s.admit(h.stream)
		if st != nil {
			in.hand(st, signal(h.stream, flagSYN), nil)
		}
		return err
	}
	st := s.streams[h.stream]
	switch {
	case st == nil || st.peerErr != nil || s.closed:
		s.gotLateAnswer(h.stream)
		in.skipFrame(st == nil)
	case !st.acknowledged && (h.flags&(flagACK|flagRST) != flagRST || h.length > 0):
		// Anything but a bare reset shows that the peer has taken the stream. Stock
		// yamux sends no ACK if our FIN came before its application accepted.
		in.hand(st, signal(h.stream, flagACK), nil)
	case h.length == 0:
		in.inFrame = false
		st.gotEnd(h.flags, in.code)
	case h.kind == typeWindowUpdate:
		if st.credit+int64(h.length) > math.MaxUint32-largestBatch {
			return protocolError("its window credit overflows")
		}
		st.gotAnswer()
		if rest := st.takeDirectCredit(h.length); rest > 0 {
			in.hand(st, header{kind: typeWindowUpdate, stream: h.stream, length: rest}, nil)
		}
		h.length = 0
	case st.gotFIN:
		return protocolError("it sent data after finishing a stream")
	case int64(h.length) > int64(st.window.open):
		return protocolError("it sent more than a stream's window")
	default:
		body := in.takeBody()
		st.gotAnswer()
		st.window.open -= len(body)
		s.out.exchange.gotData(st.id)
		s.noteUse()
		s.pingIfQuiet()
		if body = st.deliverDirect(body); len(body) > 0 {
			in.hand(st, header{kind: typeData, stream: h.stream, length: uint32(len(body))}, body)
		}
	}
	return nil
}

// skipFrame drops what has arrived of a frame that no stream wants. Data for a
// stream that we have closed tells us that its writer needs a reset.
func (in *inbound) skipFrame(reset bool) {
	h := &in.frame
	if h.kind == typeData && len(in.takeBody()) > 0 && reset {
		in.session.out.refuse(h.stream)
	}
	in.inFrame = h.kind == typeData && h.length > 0
}

// takeBody returns as much of the current frame's body as has arrived.
func (in *inbound) takeBody() []byte {
	body := in.raw[:min(uint32(len(in.raw)), in.frame.length)]
	in.raw = in.raw[len(body):]
	in.frame.length -= uint32(len(body))
	return body
}
