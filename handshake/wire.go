package handshake

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"strings"
)

const (
	// magic ends a line, so that a text protocol's server, dialled by mistake,
	// answers at once and can be named in the error.
	magic        = "KEYAK\n"
	version      = 1
	preambleSize = len(magic) + 2

	frameFlight     = 0xe0
	frameAlert      = 0xe1
	frameHeaderSize = 3
	maxFrameBody    = 16 << 10

	// confirmationSize is the length of a start tag, or of the refusal that
	// takes its place.
	confirmationSize = 16
)

// A wire frames the flights of a handshake. It never reads past the end of a
// frame, since records follow. Each flight is one Write and is read whole
// before it is answered, so the transport needs no buffer, and a TCP socket is
// never closed on unread bytes, which would destroy the answer.
type wire struct {
	rw       io.ReadWriter
	self     role
	preamble []byte // goes out with the next frame
	heard    bool   // a frame has arrived

	alertBody []byte // of the one that a server has received
}

func preamble(p pattern) []byte {
	return append([]byte(magic), version, byte(p))
}

// readPreamble returns the version and the pattern that the client asks for.
func (w *wire) readPreamble() (byte, pattern, error) {
	var buf [preambleSize]byte
	// A stranger is turned away on its first few bytes, all that it may send.
	n, err := io.ReadAtLeast(w.rw, buf[:], frameHeaderSize)
	if start := string(buf[:min(n, len(magic))]); !strings.HasPrefix(magic, start) {
		return 0, 0, notKeyaknet(start)
	}
	if err == nil {
		_, err = io.ReadFull(w.rw, buf[n:])
	}
	if err != nil {
		return 0, 0, transportError(err)
	}
	if string(buf[:len(magic)]) != magic {
		return 0, 0, ErrNotKeyaknet
	}
	return buf[len(magic)], pattern(buf[len(magic)+1]), nil
}

// readFlight returns the next flight. An alert in its place becomes the error.
func (w *wire) readFlight() ([]byte, error) {
	var header [frameHeaderSize]byte
	if _, err := io.ReadFull(w.rw, header[:]); err != nil {
		if w.self == client && !w.heard {
			// Many servers drop a stranger without a word.
			return nil, fmt.Errorf("%w, before any answer; the server may be overloaded, or speak something else, such as TLS", transportError(err))
		}
		return nil, transportError(err)
	}
	kind, size := header[0], int(binary.BigEndian.Uint16(header[1:]))
	known := kind == frameFlight || kind == frameAlert
	switch {
	case !known && !w.heard:
		return nil, notKeyaknet(string(header[:]))
	case !known || size == 0 || size > maxFrameBody:
		return nil, because(ErrProtocol, "bad handshake frame")
	}
	w.heard = true
	body := make([]byte, size)
	if _, err := io.ReadFull(w.rw, body); err != nil {
		return nil, transportError(err)
	}
	if kind == frameFlight {
		return body, nil
	}
	a := alert(body[0])
	if w.self == server {
		w.alertBody = body
	} else if a == alertServerUntrusted {
		a = alertMalformed // a client reports ErrRefused only on proof
	}
	return nil, unauthenticated(a.err())
}

func unauthenticated(err error) error {
	return fmt.Errorf("%w (reported by the peer, unauthenticated)", err)
}

func (w *wire) writeFlight(body []byte) error {
	return w.writeFrame(frameFlight, body)
}

// abort sends a and returns its error, which matters more than whether the
// peer is still there to hear it.
func (w *wire) abort(a alert, detail ...byte) error {
	_ = w.writeFrame(frameAlert, append([]byte{byte(a)}, detail...))
	return a.err()
}

func (w *wire) writeFrame(kind byte, body []byte) error {
	out := make([]byte, 0, preambleSize+frameHeaderSize+len(body))
	out = append(append(out, w.preamble...), kind)
	out = append(binary.BigEndian.AppendUint16(out, uint16(len(body))), body...)
	w.preamble = nil
	_, err := w.rw.Write(out)
	return transportError(err)
}

// cutConfirmation splits a flight into a Noise message and the confirmation
// behind it. A flight too short for both gives a message that Noise rejects.
func cutConfirmation(flight []byte) (message, confirmation []byte) {
	at := max(0, len(flight)-confirmationSize)
	return flight[:at], flight[at:]
}

// transportError keeps an early end from ever looking like a clean one.
func transportError(err error) error {
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return because(ErrTruncated, "the peer hung up during the handshake")
	}
	return err
}

// notKeyaknet names the protocol that begins with start, if it is a common one.
func notKeyaknet(start string) error {
	for _, other := range []struct {
		name     string
		prefixes []string
	}{
		{"TLS", []string{"\x16\x03", "\x15\x03"}},
		{"SSH", []string{"SSH"}},
		{"HTTP", []string{"HTT", "GET", "HEA", "POS", "PUT", "PAT", "DEL", "OPT", "CON", "TRA", "PRI"}},
		{"a load balancer's PROXY header", []string{"PRO", "\r\n\r"}},
	} {
		for _, prefix := range other.prefixes {
			if strings.HasPrefix(start, prefix) {
				return because(ErrNotKeyaknet, "it looks like "+other.name+"; check the address and port")
			}
		}
	}
	return because(ErrNotKeyaknet, "check the address and port")
}
