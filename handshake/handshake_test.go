package handshake

import (
	"bytes"
	"crypto/mlkem"
	"errors"
	"io"
	"net"
	"slices"
	"strings"
	"testing"

	"github.com/cloudflare/circl/kem/mlkem/mlkem768"

	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
	"github.com/keyaknet/keyaknet/keyak"
)

func forEachPattern(t *testing.T, f func(t *testing.T, p pattern, c, s *end)) {
	for _, p := range patterns {
		t.Run(p.String(), func(t *testing.T) {
			c, s := ends(p)
			f(t, p, c, s)
		})
	}
}

func TestEndsAgree(t *testing.T) {
	forEachPattern(t, func(t *testing.T, p pattern, c, s *end) {
		c.random, s.random = systemEntropy, systemEntropy
		check(t, shake(c, s))
		if c.result.Peer != serverKey.Public() || s.result.Peer != clientKey.Public() ||
			c.result.Pattern != p.String() || s.result.Pattern != p.String() || c.result.Instance != keyak.Fastest()[0] {
			t.Errorf("client has %+v, server has %+v", c.result, s.result)
		}
		for _, way := range [][2]Direction{{c.result.Send, s.result.Receive}, {s.result.Send, c.result.Receive}} {
			if way[0].SenderID != way[1].SenderID || !bytes.Equal(keystream(t, way[0], 64), keystream(t, way[1], 64)) {
				t.Errorf("the ends disagree about what %c sends", way[0].SenderID)
			}
		}
		// The client waits for each of the server's flights.
		if roundTrips := len(s.flights); roundTrips != map[bool]int{true: 1, false: 2}[p.isIK()] {
			t.Errorf("%d round trips", roundTrips)
		}
	})
}

func TestFailuresNameTheirCauseAtBothEnds(t *testing.T) {
	untrusted := func(key *PrivateKey) error { return &UntrustedPeerError{Key: key.Public()} }
	all := func(pattern) bool { return true }
	for name, test := range map[string]struct {
		applies        func(pattern) bool
		spoil          func(c, s *end)
		client, server error
		hint           string // in the client's error
	}{
		"unknown client":   {all, func(c, _ *end) { c.Key = otherKey }, ErrRefused, untrusted(otherKey), otherKey.Public().String()},
		"wrong server key": {pattern.isIK, func(_, s *end) { s.Key = otherKey }, ErrKeyMismatch, ErrKeyMismatch, "wrong server key"},
		"unknown server": {func(p pattern) bool { return !p.isIK() }, func(_, s *end) { s.Key = otherKey },
			untrusted(otherKey), ErrRefused, otherKey.Public().String()},
		"wrong PSK":      {pattern.hasPSK, func(c, _ *end) { c.PSK = otherPSK }, ErrKeyMismatch, ErrKeyMismatch, "different pre-shared keys"},
		"PSK missing":    {pattern.hasPSK, func(c, _ *end) { c.PSK = nil }, ErrKeyMismatch, ErrKeyMismatch, "the client has none"},
		"PSK unexpected": {pattern.hasPSK, func(_, s *end) { s.PSK = nil }, ErrKeyMismatch, ErrKeyMismatch, "the server has none"},
		"no common instance": {all, func(c, s *end) { c.Instances, s.Instances = []keyak.Instance{keyak.Sea}, []keyak.Instance{keyak.Lake} },
			ErrNoCommonInstance, ErrNoCommonInstance, "Instances"},
		"no common protocol": {all, func(c, s *end) { c.NextProtos, s.NextProtos = []string{"a"}, []string{"b"} },
			ErrNoCommonProtocol, ErrNoCommonProtocol, `"a"`},
		"later version": {all, func(c, _ *end) { c.alter = func(_ int, b []byte) []byte { b[len(magic)]++; return b } },
			ErrVersion, ErrVersion, "upgrade"},
	} {
		for _, p := range slices.DeleteFunc(slices.Clone(patterns), func(p pattern) bool { return !test.applies(p) }) {
			t.Run(name+"/"+p.String(), func(t *testing.T) {
				c, s := ends(p)
				test.spoil(c, s)
				_ = shake(c, s)
				if !matches(c.err, test.client) || !matches(s.err, test.server) || !strings.Contains(c.err.Error(), test.hint) {
					t.Errorf("client: %v\nserver: %v", c.err, s.err)
				}
			})
		}
	}
}

func matches(err, want error) bool {
	if want, ok := errors.AsType[*UntrustedPeerError](want); ok {
		got, ok := errors.AsType[*UntrustedPeerError](err)
		return ok && got.Key == want.Key
	}
	return errors.Is(err, want)
}

func TestOtherProtocolsAreNamed(t *testing.T) {
	for start, name := range map[string]string{
		"\x16\x03\x01\x02\x00\x01": "TLS", "\x15\x03\x03\x00\x02\x02\x28": "TLS", "SSH-2.0-OpenSSH_9.2\r\n": "SSH",
		"GET / HTTP/1.1\r\n": "HTTP", "HTTP/1.1 400 Bad Request\r\n": "HTTP", "PRI * HTTP/2.0\r\n": "HTTP",
		"PROXY TCP4 ": "PROXY", "\r\n\r\n\x00\r\nQUIT\n": "PROXY", "220 ready\r\n": "check the address",
	} {
		c, s := ends(patternIK)
		c.against(client, []byte(start))
		s.against(server, []byte(start))
		for _, err := range []error{c.err, s.err} {
			if !errors.Is(err, ErrNotKeyaknet) || !strings.Contains(err.Error(), name) {
				t.Errorf("%q: %v", start, err)
			}
		}
	}
}

func TestVerifyPeer(t *testing.T) {
	forEachPattern(t, func(t *testing.T, _ pattern, c, s *end) {
		var asked []PublicKey
		verdict := errors.New("a private reason")
		s.Peers, s.VerifyPeer = nil, func(key PublicKey) error { asked = append(asked, key); return verdict }
		_ = shake(c, s)
		if !errors.Is(s.err, verdict) || !errors.Is(c.err, ErrRefused) || strings.Contains(c.err.Error(), "private") {
			t.Errorf("client: %v\nserver: %v", c.err, s.err)
		}
		verdict = io.EOF
		if _ = shake(c, s); s.err == nil || errors.Is(s.err, io.EOF) {
			t.Errorf("a refusal with io.EOF became %v", s.err)
		}
		verdict, c.Key, asked = nil, nil, asked[:1]
		check(t, shake(c, s))
		check(t, shake(c, s))
		if len(asked) != 3 || asked[0] != clientKey.Public() || asked[1] == asked[2] || asked[2] != s.result.Peer {
			t.Errorf("asked about %v, for a known client and then two anonymous ones", asked)
		}
	})
}

func TestServerAnswersToOldKeys(t *testing.T) {
	for _, pinned := range []*PrivateKey{serverKey, otherKey} {
		c, s := ends(patternIK)
		s.OldKeys = []*PrivateKey{clientKey, otherKey}
		c.Peers = []PublicKey{pinned.Public()}
		check(t, shake(c, s))
		if c.result.Peer != pinned.Public() {
			t.Errorf("the client reports %v", c.result.Peer)
		}
	}
}

func TestXXKeepsOurIdentityFromAnUnknownServer(t *testing.T) {
	c, s := ends(patternXX)
	s.Key = otherKey
	_ = shake(c, s)
	if want := []byte{frameAlert, 0, 1, byte(alertServerUntrusted)}; len(c.flights) != 2 || !bytes.Equal(c.flights[1], want) {
		t.Errorf("after message 1 the client sent %x", c.flights[1:])
	}
}

func TestRefusalLooksLikeAcceptanceAndCannotBeForged(t *testing.T) {
	forEachPattern(t, func(t *testing.T, p pattern, c, s *end) {
		check(t, shake(c, s))
		c2, refuser := ends(p)
		refuser.Peers = []PublicKey{otherKey.Public()}
		_ = shake(c2, refuser)
		if a, b := slices.Concat(s.flights...), slices.Concat(refuser.flights...); len(a) != len(b) {
			t.Errorf("acceptance has %d bytes, refusal %d", len(a), len(b))
		}
		for code := range 256 {
			if c.against(client, []byte{frameAlert, 0, 1, byte(code)}); c.err == nil || errors.Is(c.err, ErrRefused) {
				t.Errorf("alert %d: %v", code, c.err)
			}
		}
	})
}

func TestReplayNeverConnects(t *testing.T) {
	forEachPattern(t, func(t *testing.T, _ pattern, c, s *end) {
		check(t, shake(c, s))
		fromClient, fromServer := slices.Concat(c.flights...), slices.Concat(s.flights...)
		s.against(server, fromClient)
		check(t, s.err) // with the same randomness the recording is good

		c.random, s.random = systemEntropy, systemEntropy
		c.against(client, fromServer)
		s.against(server, fromClient)
		if c.err == nil || s.err == nil {
			t.Errorf("client: %v\nserver: %v", c.err, s.err)
		}
		if s.against(server, c.flights[0]); !errors.Is(s.err, io.ErrUnexpectedEOF) {
			t.Errorf("message 1 alone: %v", s.err)
		}
	})
}

func TestAReflectedConfirmationIsRefused(t *testing.T) {
	c, s := ends(patternIK)
	check(t, shake(c, s))
	_, serverTag := cutConfirmation(s.flights[0])
	s.against(server, slices.Concat(c.flights[0], []byte{frameFlight, 0, confirmationSize}, serverTag))
	if !errors.Is(s.err, ErrForged) {
		t.Error(s.err)
	}
}

func TestLowOrderKeysAreRefused(t *testing.T) {
	forEachPattern(t, func(t *testing.T, _ pattern, c, s *end) {
		c.alter = func(flight int, b []byte) []byte {
			if flight == 0 {
				clear(b[preambleSize+frameHeaderSize:][:keySize])
			}
			return b
		}
		if _ = shake(c, s); c.err == nil || s.err == nil || s.flights[0][0] != frameAlert {
			t.Errorf("client: %v\nserver: %v", c.err, s.err)
		}
	})
	c, s := ends(patternIK)
	c.Peers = []PublicKey{{1}}
	if _ = shake(c, s); c.err == nil || len(c.flights) > 0 {
		t.Errorf("sent %d flights to a server key of low order: %v", len(c.flights), c.err)
	}
}

func TestDirectionsShareNoKeystream(t *testing.T) {
	for _, in := range negotiable {
		c, s := ends(patternIK)
		c.Instances = []keyak.Instance{in}
		check(t, shake(c, s))
		seen := make(map[string]bool)
		for range 3 {
			for _, d := range []Direction{c.result.Send, s.result.Send} {
				for word := range slices.Chunk(keystream(t, d, 4096), 8) {
					if seen[string(word)] {
						t.Fatalf("%v repeats the keystream %x", in, word)
					}
					seen[string(word)] = true
				}
			}
		}
	}
}

// In XX the offer travels in the clear, so anyone can rewrite it into another
// that is well formed and that the server would take.
func TestNegotiationCannotBeDowngraded(t *testing.T) {
	rewrite := func(change func(*payload)) func(int, []byte) []byte {
		return func(flight int, b []byte) []byte {
			if flight > 0 {
				return b
			}
			message := b[preambleSize+frameHeaderSize:]
			offer, err := parsePayload(message[keySize:])
			check(t, err)
			change(&offer)
			var out bytes.Buffer
			w := wire{rw: &out, preamble: b[:preambleSize]}
			check(t, w.writeFlight(slices.Concat(message[:keySize], offer.marshal())))
			return out.Bytes()
		}
	}
	foreignKEM, err := mlkem.GenerateKey768()
	check(t, err)
	for name, change := range map[string]func(*payload){
		"nothing":       func(*payload) {},
		"only River":    func(p *payload) { p.instances = []byte{instanceID(keyak.River)} },
		"another order": func(p *payload) { slices.Reverse(p.instances) },
		"old protocol":  func(p *payload) { p.protocols = p.protocols[1:] },
		"no protocol":   func(p *payload) { p.protocols = nil },
		"no KEM":        func(p *payload) { p.kem = nil },
		"another KEM":   func(p *payload) { p.kem = foreignKEM.EncapsulationKey().Bytes() },
	} {
		c, s := ends(patternXX)
		c.NextProtos, s.NextProtos = []string{"new", "old"}, []string{"new", "old"}
		c.alter = rewrite(change)
		if _ = shake(c, s); (c.err == nil) != (name == "nothing") || (s.err == nil) != (name == "nothing") {
			t.Errorf("%s: client: %v; server: %v", name, c.err, s.err)
		}
	}
}

func TestPatternCannotBeChanged(t *testing.T) {
	forEachPattern(t, func(t *testing.T, p pattern, _, _ *end) {
		for _, other := range patterns {
			c, _ := ends(p)
			_, s := ends(other)
			c.alter = func(flight int, b []byte) []byte {
				if flight == 0 {
					b[preambleSize-1] = byte(other)
				}
				return b
			}
			if _ = shake(c, s); (c.err == nil) != (other == p) || (s.err == nil) != (other == p) {
				t.Errorf("as %v: client: %v; server: %v", other, c.err, s.err)
			}
		}
	})
}

func TestKEMSecretAloneChangesTheKeys(t *testing.T) {
	forEachPattern(t, func(t *testing.T, p pattern, c, s *end) {
		check(t, shake(c, s))
		c2, s2 := ends(p)
		s2.random.encapsulate = func(key *mlkem768.PublicKey) (secret, ciphertext []byte) {
			secret, ciphertext = s.random.encapsulate(key)
			secret[0] ^= 1
			return secret, ciphertext
		}
		_ = shake(c2, s2)
		message, _ := cutConfirmation(s.flights[0])
		if !bytes.HasPrefix(s2.flights[0], message) {
			t.Fatal("the Noise messages differ too")
		}
		if c2.err == nil || s2.err == nil || !errors.Is(errors.Join(c2.err, s2.err), ErrForged) {
			t.Errorf("client: %v\nserver: %v", c2.err, s2.err)
		}
	})
}

func TestPSKAloneChangesTheKeys(t *testing.T) {
	for _, p := range []pattern{patternIKpsk2, patternXXpsk3} {
		keys := func(psk []byte) [2]string {
			c, s := ends(p)
			c.PSK, s.PSK = psk, psk
			check(t, shake(c, s))
			exported, err := c.result.Exporter.Export("test", nil, 32)
			check(t, err)
			return [2]string{string(keystream(t, c.result.Send, 32)), string(exported)}
		}
		if first, again, other := keys(psk), keys(psk), keys(otherPSK); first != again || first[0] == other[0] || first[1] == other[1] {
			t.Errorf("%v: %x, again %x, with another PSK %x", p, first, again, other)
		}
	}
}

func TestExporter(t *testing.T) {
	c, s := ends(patternIK)
	check(t, shake(c, s))
	seen := make(map[string]bool)
	for _, in := range []struct {
		label, context string
		length         int
	}{{"a", "", 16}, {"a", "", 17}, {"b", "", 16}, {"a", "b", 16}, {"ab", "", 16}, {"a", "", maxExportLength}} {
		ours, err := c.result.Exporter.Export(in.label, []byte(in.context), in.length)
		check(t, err)
		theirs, err := s.result.Exporter.Export(in.label, []byte(in.context), in.length)
		check(t, err)
		if !bytes.Equal(ours, theirs) || len(ours) != in.length || seen[string(ours[:16])] {
			t.Errorf("%+v gives %x and %x", in, ours[:16], theirs[:16])
		}
		seen[string(ours[:16])] = true
	}
	for label, length := range map[string]int{"": 1, strings.Repeat("x", 256): 1, "none": 0, "long": maxExportLength + 1} {
		if _, err := c.result.Exporter.Export(label, nil, length); err == nil {
			t.Errorf("exported %d bytes under a label of %d", length, len(label))
		}
	}
	c.result.Wipe()
	if _, err := c.result.Exporter.Export("a", nil, 16); !errors.Is(err, net.ErrClosed) || c.result.Exporter.secret != [32]byte{} {
		t.Errorf("after Wipe: %v", err)
	}
}

func TestBadConfigsAreRefusedBeforeAnyIO(t *testing.T) {
	for want, spoil := range map[string]func(*Config){
		"accepts nobody":    func(c *Config) { c.Peers = nil },
		"zero key":          func(c *Config) { c.Peers = []PublicKey{{}} },
		"empty private key": func(c *Config) { c.Key = new(PrivateKey) },
		"GenerateKey":       func(c *Config) { c.OldKeys = []*PrivateKey{nil} },
		"PSK has 8 bytes":   func(c *Config) { c.PSK = []byte("password") },
		"twice":             func(c *Config) { c.Instances = []keyak.Instance{keyak.Sea, keyak.Sea} },
		"five named":        func(c *Config) { c.Instances = make([]keyak.Instance, 1) },
		"the limit is 32":   func(c *Config) { c.NextProtos = slices.Repeat([]string{"x"}, 33) },
		"has 0 bytes":       func(c *Config) { c.NextProtos = []string{""} },
		"has 256 bytes":     func(c *Config) { c.NextProtos = []string{strings.Repeat("x", 256)} },
	} {
		for _, run := range []func(io.ReadWriter, *Config) (*Result, error){Client, Server} {
			c, _ := ends(patternIK)
			spoil(&c.Config)
			if _, err := run(nil, &c.Config); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("got %v, want %q", err, want)
			}
		}
	}
	if _, err := Server(nil, &Config{Peers: []PublicKey{clientKey.Public()}}); err == nil {
		t.Error("a server ran without a key")
	}
}

// Each end reads the other's recorded flights with one bit changed, or cut short.
func TestEveryByteIsAuthenticated(t *testing.T) {
	step := 1
	if testing.Short() {
		step = 97
	}
	forEachPattern(t, func(t *testing.T, _ pattern, c, s *end) {
		t.Parallel()
		a, b := testnet.Pipe(testnet.Link{})
		check(t, shakeOver(a, b, c, s))
		for self, pair := range map[role][2]*end{client: {c, s}, server: {s, c}} {
			reader, script := pair[0], slices.Concat(pair[1].flights...)
			for i := 0; i < len(script); i += step {
				if reader.against(self, script[:i]); !errors.Is(reader.err, ErrTruncated) {
					t.Fatalf("%c, cut at %d: %v", self, i, reader.err)
				}
				script[i] ^= 1 << (i % 8)
				if reader.against(self, script); reader.err == nil || errors.Is(reader.err, io.EOF) {
					t.Fatalf("%c, byte %d changed: %v", self, i, reader.err)
				}
				script[i] ^= 1 << (i % 8)
			}
			reader.against(self, script)
			check(t, reader.err)
		}
	})
}
