package handshake

import (
	"bytes"
	"errors"
	"io"
	"slices"
	"testing"
)

func TestOversizedFlightIsRefusedUnread(t *testing.T) {
	_, s := ends(patternIK)
	if s.against(server, append(preamble(patternIK), frameFlight, 0x40, 0x01)); !errors.Is(s.err, ErrProtocol) {
		t.Error(s.err)
	}
}

func FuzzPreamble(f *testing.F) {
	f.Add(append(preamble(patternXX), frameFlight, 0, 2, 'h', 'i', '!'))
	f.Add(append(preamble(9), frameAlert, 0, 1, 3))
	f.Add([]byte("GET / HTTP/1.1\r\n"))
	f.Fuzz(func(t *testing.T, in []byte) {
		rest := bytes.NewBuffer(slices.Clone(in))
		w := wire{rw: rest, self: server}
		v, p, err := w.readPreamble()
		var flight []byte
		if err == nil {
			flight, err = w.readFlight()
		}
		if err != nil {
			if errors.Is(err, io.EOF) {
				t.Fatalf("a clean end: %v", err)
			}
			return
		}
		var out bytes.Buffer
		w = wire{rw: &out, preamble: append([]byte(magic), v, byte(p))}
		check(t, w.writeFlight(flight))
		if len(flight) > maxFrameBody || !bytes.Equal(append(out.Bytes(), rest.Bytes()...), in) {
			t.Fatalf("read as %x", out.Bytes())
		}
	})
}

// FuzzHandshake plays a whole peer. With fixed randomness the seeds succeed, and
// nothing else may.
func FuzzHandshake(f *testing.F) {
	genuine := make(map[[2]byte][]byte)
	for _, p := range patterns {
		c, s := ends(p)
		check(f, shake(c, s))
		for self, peer := range map[role]*end{client: s, server: c} {
			script := slices.Concat(peer.flights...)
			genuine[[2]byte{byte(p), byte(self)}] = script
			f.Add(uint8(p-1), self == server, script)
		}
	}
	f.Fuzz(func(t *testing.T, which uint8, isServer bool, script []byte) {
		p, self := patterns[int(which)%len(patterns)], client
		e, s := ends(p)
		if isServer {
			e, self = s, server
		}
		e.against(self, script)
		// A server takes the client's pattern, with or without the same PSK.
		isGenuine := slices.ContainsFunc(patterns, func(q pattern) bool {
			return (q == p || isServer && q.hasPSK() == p.hasPSK()) && bytes.HasPrefix(script, genuine[[2]byte{byte(q), byte(self)}])
		})
		if (e.err == nil) != isGenuine || errors.Is(e.err, io.EOF) {
			t.Fatalf("genuine: %v; error: %v", isGenuine, e.err)
		}
	})
}
