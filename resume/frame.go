package resume

import (
	"bytes"
	"encoding/binary"
	"io"
	"math"
	"time"
)

// A frame is a type, the 24-bit length of its body, and the body.
const headerSize = 4

type frameType uint8

const (
	// These carry a session.
	frameData   frameType = 1
	frameAck    frameType = 2
	frameFinish frameType = 3 // no more data; it takes one offset
	frameEnd    frameType = 4 // the session is over
	frameAskAck frameType = 5 // the sender wants an ack now

	// These begin a link.
	frameOpen    frameType = 16
	frameOpened  frameType = 17
	frameJoin    frameType = 18
	frameProof   frameType = 19
	frameUnknown frameType = 20
)

const (
	ackSize   = 8 + 8 + 1
	termsSize = 3 * 4
	idSize    = 16
	proofSize = 32
	joinSize  = idSize + 8 + proofSize

	// maxBody holds for every frame but data. Open and Opened may grow to it.
	maxBody = 64

	// initialCredit is how much each end may send before the first ack.
	initialCredit = 256 << 10

	flagHearsNothing = 1

	// idleTag announces a fourth time in Open and Opened.
	idleTag = "idle"
)

// A frame is what a frameReader has read. Of a data frame that is only the header.
type frame struct {
	kind   frameType
	length int
	body   []byte // valid until the next read
}

// A frameReader collects frames from reads of any size, and reads no byte ahead.
type frameReader struct {
	buf  [headerSize + maxBody]byte
	have int // bytes in buf
	body int // the length of the body that buf awaits, once the header is whole
}

// room returns where to read next.
func (r *frameReader) room() []byte { return r.buf[r.have : headerSize+r.body] }

// advance takes note of n bytes in room, and returns a frame if they complete one.
func (r *frameReader) advance(n int) (f frame, whole bool, err error) {
	if r.have += n; r.have < headerSize+r.body {
		return frame{}, false, nil
	}
	f = frame{kind: frameType(r.buf[0]), length: int(binary.BigEndian.Uint32(r.buf[:]) & 0xffffff)}
	switch {
	case !f.wellFormed():
		return f, false, ended(ErrProtocol, "a frame of type %d with %d bytes", f.kind, f.length)
	case f.kind != frameData && r.body < f.length:
		r.body = f.length
		return frame{}, false, nil
	}
	f.body = r.buf[headerSize:r.have]
	r.have, r.body = 0, 0
	return f, true, nil
}

func (f frame) wellFormed() bool {
	switch f.kind {
	case frameData:
		return f.length > 0
	case frameAck:
		return f.length == ackSize
	case frameFinish, frameEnd, frameAskAck, frameUnknown:
		return f.length == 0
	case frameOpen, frameOpened:
		return termsSize <= f.length && f.length <= maxBody
	case frameJoin:
		return f.length == joinSize
	case frameProof:
		return f.length == proofSize
	}
	return false
}

// readFrame waits for one frame.
func readFrame(r io.Reader) (frame, error) {
	for frames := new(frameReader); ; {
		n, err := io.ReadFull(r, frames.room())
		if err != nil {
			return frame{}, linkError(err)
		}
		if f, whole, err := frames.advance(n); whole || err != nil {
			return f, err
		}
	}
}

// isMuxGreeting reports whether f is really the ping with which package mux begins.
func (f frame) isMuxGreeting() bool { return f.kind == 0 && f.length == 0x020001 }

func (f frame) unexpected() error {
	return ended(ErrProtocol, "a frame of type %d out of turn", f.kind)
}

func appendHeader(b []byte, kind frameType, length int) []byte {
	return append(b, byte(kind), byte(length>>16), byte(length>>8), byte(length))
}

// An ack says how far its sender has received, and how far the peer may send.
type ack struct {
	received, limit uint64
	hearsNothing    bool // its sender's link has fallen silent
}

func (a ack) appendTo(b []byte) []byte {
	b = binary.BigEndian.AppendUint64(appendHeader(b, frameAck, ackSize), a.received)
	b = binary.BigEndian.AppendUint64(b, a.limit)
	if a.hearsNothing {
		return append(b, flagHearsNothing)
	}
	return append(b, 0)
}

func parseAck(body []byte) ack {
	return ack{binary.BigEndian.Uint64(body), binary.BigEndian.Uint64(body[8:]), body[16]&flagHearsNothing != 0}
}

func (t terms) appendTo(b []byte, kind frameType) []byte {
	body := appendTime(appendTime(appendTime(nil, t.timeout), t.rekey), t.heartbeat)
	if t.idle > 0 {
		body = appendTime(append(body, idleTag...), t.idle)
	}
	return append(appendHeader(b, kind, len(body)), body...)
}

func parseTerms(body []byte) terms {
	t := terms{timeout: parseTime(body), rekey: parseTime(body[4:]), heartbeat: parseTime(body[8:])}
	if rest, tagged := bytes.CutPrefix(body[termsSize:], []byte(idleTag)); tagged && len(rest) >= 4 {
		t.idle = parseTime(rest)
	}
	return t
}

func appendTime(b []byte, d time.Duration) []byte {
	return binary.BigEndian.AppendUint32(b, uint32(min(d.Milliseconds(), math.MaxUint32)))
}

func parseTime(b []byte) time.Duration {
	return time.Duration(binary.BigEndian.Uint32(b)) * time.Millisecond
}

// A join asks that its link carry an existing session.
type join struct {
	id      sessionID
	attempt uint64 // rises with each join that a client sends
	proof   []byte
}

func (j join) appendTo(b []byte) []byte {
	b = append(appendHeader(b, frameJoin, joinSize), j.id[:]...)
	return append(binary.BigEndian.AppendUint64(b, j.attempt), j.proof...)
}

func parseJoin(body []byte) join {
	return join{sessionID(body), binary.BigEndian.Uint64(body[idSize:]), body[idSize+8:]}
}
