// Package wire encodes the messages that begin each stream of a tunnel.
// docs/tunnel-protocol.md is the specification.
package wire

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"strings"
	"unicode"
)

// The versions, as the handshake's application protocols name them. Their messages
// are the same, but the second has package resume between the channel and the streams.
const (
	Protocol          = "keyak-tunnel/1"
	ResumableProtocol = "keyak-tunnel/2"
)

// A Group is a random name that one client gives all of its links.
type Group [16]byte

const (
	headerSize = 3 // of a message and of a field: a code and a length
	maxBody    = 2048
	maxText    = 512
)

// A Type says what a message asks or answers.
type Type uint8

// The message types.
const (
	Reply    Type = 0 // answers any of the others
	Connect  Type = 1 // client: connect this stream to Address
	Listen   Type = 2 // client: listen on Address while this stream is open
	Incoming Type = 3 // server: this stream is a visitor to Listener
	Hello    Type = 4 // client: is this link of use? Text is each end's version

	// UDP has types of its own, so that an end that predates it refuses them.
	ConnectUDP  Type = 5 // client: like Connect, for a flow of datagrams
	ListenUDP   Type = 6 // client: like Listen
	IncomingUDP Type = 7 // server: like Incoming, for a flow of datagrams
	Clock       Type = 8 // either: what Time would you put on a datagram now?
)

// The field tags. A receiver skips an unknown tag unless it is critical.
const (
	tagStatus      = 1
	tagText        = 2
	tagAddress     = 3
	tagListener    = 4
	tagSource      = 5
	tagDestination = 6
	tagTakeOver    = 7
	tagStandBy     = 8
	tagTime        = 9
	tagGroup       = 10
	tagSpare       = 11

	critical = 0x80
)

// A Message is a request or a reply. Fields at their zero value are not sent,
// except a reply's status.
type Message struct {
	Type        Type
	Status      Status
	Text        string // why, for people; printable once read
	Address     string // in the syntax of package endpoint; unchecked
	Listener    uint32 // the client's number for a reverse forward
	Source      netip.AddrPort
	Destination netip.AddrPort
	TakeOver    bool   // displace another link of the same key
	StandBy     bool   // wait for another link of the same key to give the address up
	Time        uint32 // the sender's clock for datagrams, in milliseconds
	Group       Group
	Spare       bool // the client can do without this link
}

// Errors that Read returns for bytes that arrived but cannot be used.
var (
	ErrMalformed   = errors.New("malformed tunnel message")
	ErrUnsupported = errors.New("the message needs a newer keyak-tunnel")
)

// Write sends m in one call to w, with Text cut to its limit.
func Write(w io.Writer, m Message) error {
	b := append(make([]byte, 0, 64), byte(m.Type), 0, 0)
	add := func(tag byte, value []byte) {
		b = binary.BigEndian.AppendUint16(append(b, tag), uint16(len(value)))
		b = append(b, value...)
	}
	if m.Type == Reply || m.Status != OK {
		add(tagStatus, []byte{byte(m.Status)})
	}
	if m.Text != "" {
		add(tagText, []byte(clip(m.Text)))
	}
	if m.Address != "" {
		add(tagAddress, []byte(m.Address))
	}
	if m.Listener != 0 {
		add(tagListener, binary.BigEndian.AppendUint32(nil, m.Listener))
	}
	if m.Source.IsValid() {
		add(tagSource, encodeAddrPort(m.Source))
	}
	if m.Destination.IsValid() {
		add(tagDestination, encodeAddrPort(m.Destination))
	}
	if m.TakeOver {
		add(tagTakeOver, nil)
	}
	if m.StandBy {
		add(tagStandBy, nil)
	}
	if m.Time != 0 {
		add(tagTime, binary.BigEndian.AppendUint32(nil, m.Time))
	}
	if m.Group != (Group{}) {
		add(tagGroup, m.Group[:])
	}
	if m.Spare {
		add(tagSpare, nil)
	}
	size := len(b) - headerSize
	if size > maxBody {
		return fmt.Errorf("a tunnel message of %d bytes is over the limit of %d", size, maxBody)
	}
	binary.BigEndian.PutUint16(b[1:], uint16(size))
	_, err := w.Write(b)
	return err
}

// Read reads one message and no byte beyond it. It never returns io.EOF: a
// stream that ends where a message is due has not ended cleanly.
func Read(r io.Reader) (Message, error) {
	var header [headerSize]byte
	if err := readFull(r, header[:]); err != nil {
		return Message{}, err
	}
	size := binary.BigEndian.Uint16(header[1:])
	if size > maxBody {
		return Message{}, fmt.Errorf("%w: %d bytes is over the limit of %d", ErrMalformed, size, maxBody)
	}
	body := make([]byte, size)
	if err := readFull(r, body); err != nil {
		return Message{}, err
	}
	return decode(Type(header[0]), body)
}

func readFull(r io.Reader, p []byte) error {
	_, err := io.ReadFull(r, p)
	if err == io.EOF { // not errors.Is: a cut link may wrap io.EOF, and must keep its own error
		return io.ErrUnexpectedEOF
	}
	return err
}

func decode(t Type, body []byte) (Message, error) {
	m := Message{Type: t}
	var seen [256]bool
	for len(body) > 0 {
		if len(body) < headerSize {
			return Message{}, fmt.Errorf("%w: it ends within a field", ErrMalformed)
		}
		tag, end := body[0], headerSize+int(binary.BigEndian.Uint16(body[1:]))
		if end > len(body) || seen[tag] || !m.set(tag, body[headerSize:end]) {
			return Message{}, fmt.Errorf("%w: field %d is repeated or has a wrong length", ErrMalformed, tag)
		}
		if tag&critical != 0 {
			return Message{}, fmt.Errorf("%w: field %d", ErrUnsupported, tag)
		}
		seen[tag], body = true, body[end:]
	}
	if t == Reply && !seen[tagStatus] {
		return Message{}, fmt.Errorf("%w: a reply without a status", ErrMalformed)
	}
	return m, nil
}

// set stores one field and reports whether its length is right.
func (m *Message) set(tag byte, v []byte) bool {
	switch tag {
	case tagStatus:
		if len(v) != 1 {
			return false
		}
		m.Status = Status(v[0])
	case tagText:
		m.Text = clip(strings.Map(printable, string(v)))
		return len(v) <= maxText
	case tagAddress:
		m.Address = string(v)
	case tagListener:
		if len(v) != 4 {
			return false
		}
		m.Listener = binary.BigEndian.Uint32(v)
	case tagSource:
		m.Source = decodeAddrPort(v)
		return m.Source.IsValid()
	case tagDestination:
		m.Destination = decodeAddrPort(v)
		return m.Destination.IsValid()
	case tagTakeOver:
		m.TakeOver = true
		return len(v) == 0
	case tagStandBy:
		m.StandBy = true
		return len(v) == 0
	case tagSpare:
		m.Spare = true
		return len(v) == 0
	case tagTime:
		if len(v) != 4 {
			return false
		}
		m.Time = binary.BigEndian.Uint32(v)
	case tagGroup:
		copy(m.Group[:], v)
		return len(v) == len(m.Group)
	}
	return true
}

// printable keeps a peer's text from steering a terminal or forging log lines.
func printable(r rune) rune {
	if r == unicode.ReplacementChar || !unicode.IsPrint(r) {
		return '?'
	}
	return r
}

func clip(text string) string {
	return strings.ToValidUTF8(text[:min(len(text), maxText)], "")
}

func encodeAddrPort(a netip.AddrPort) []byte {
	return binary.BigEndian.AppendUint16(a.Addr().Unmap().AsSlice(), a.Port())
}

func decodeAddrPort(v []byte) netip.AddrPort {
	if len(v) < 2 {
		return netip.AddrPort{}
	}
	ip, _ := netip.AddrFromSlice(v[:len(v)-2])
	return netip.AddrPortFrom(ip.Unmap(), binary.BigEndian.Uint16(v[len(v)-2:]))
}
