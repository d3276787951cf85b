package mux

import "encoding/binary"

// These are the constants of yamux's spec.md, which the library does not export.
const (
	headerSize    = 12
	initialWindow = 256 << 10
	goAwayNormal  = 0
)

type frameType uint8

const (
	typeData frameType = iota
	typeWindowUpdate
	typePing
	typeGoAway
)

type frameFlags uint16

const (
	flagSYN frameFlags = 1 << iota
	flagACK
	flagFIN
	flagRST
)

// A header starts each frame. Only a data frame has a body; in the others,
// length is the credit, the ping's value or the reason for going away.
type header struct {
	kind   frameType
	flags  frameFlags
	stream uint32
	length uint32
}

// parseHeader reads the first headerSize bytes of b.
func parseHeader(b []byte) (header, error) {
	h := header{
		kind:   frameType(b[1]),
		flags:  frameFlags(binary.BigEndian.Uint16(b[2:])),
		stream: binary.BigEndian.Uint32(b[4:]),
		length: binary.BigEndian.Uint32(b[8:]),
	}
	if b[0] != 0 || h.kind > typeGoAway {
		return header{}, protocolError("unknown frame version or type; is the other end running mux?")
	}
	return h, nil
}

func (h header) appendTo(b []byte) []byte {
	b = binary.BigEndian.AppendUint16(append(b, 0, byte(h.kind)), uint16(h.flags))
	return binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(b, h.stream), h.length)
}

// signal returns a frame that carries nothing but flags for a stream.
func signal(stream uint32, flags frameFlags) header {
	return header{kind: typeWindowUpdate, flags: flags, stream: stream}
}

// take reports whether flag is set, and clears it.
func (h *header) take(flag frameFlags) bool {
	set := h.flags&flag != 0
	h.flags &^= flag
	return set
}

// beginsAsResume reports whether b begins with what package resume sends to a peer that
// begins with mux: Open from a client, or Unknown from a server.
func beginsAsResume(b []byte) bool { return len(b) > 0 && (b[0] == 16 || b[0] == 20) }
