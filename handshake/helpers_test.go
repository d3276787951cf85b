package handshake

import (
	"bytes"
	"crypto/ecdh"
	"errors"
	"io"
	"net"
	"slices"
	"testing"

	"github.com/cloudflare/circl/dh/x25519"
	"github.com/cloudflare/circl/kem/mlkem/mlkem768"
	"go.uber.org/goleak"

	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var (
	clientKey = keyFrom(testnet.Data(1, keySize))
	serverKey = keyFrom(testnet.Data(2, keySize))
	otherKey  = keyFrom(testnet.Data(3, keySize))
	psk       = testnet.Data(4, keySize)
	otherPSK  = testnet.Data(5, keySize)

	patterns = []pattern{patternIK, patternXX, patternIKpsk2, patternXXpsk3}
)

func keyFrom(scalar []byte) *PrivateKey {
	key, err := ecdh.X25519().NewPrivateKey(scalar)
	if err != nil {
		panic(err)
	}
	return &PrivateKey{key}
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// fixedEntropy makes a handshake repeatable. kemSeed has 64 bytes for a client,
// and 32 for a server.
func fixedEntropy(ephemeral, kemSeed []byte) entropy {
	return entropy{
		ephemeral:   func(key *x25519.Key) { *key = x25519.Key(ephemeral) },
		kemKey:      func() kemKey { return newKEMKey(kemSeed) },
		encapsulate: func(key *mlkem768.PublicKey) (secret, ciphertext []byte) { return encapsulate(key, kemSeed) },
	}
}

// An end is one side of a handshake under test: what goes in, and what came out.
type end struct {
	Config
	random entropy
	alter  func(flight int, b []byte) []byte // stands for a man in the middle

	flights [][]byte // as written
	result  *Result
	err     error

	conn net.Conn
}

// ends returns a client and a server that accept each other, with pattern p and
// fixed randomness.
func ends(p pattern) (c, s *end) {
	c = &end{Config: Config{Key: clientKey, Peers: []PublicKey{serverKey.Public()}}}
	s = &end{Config: Config{Key: serverKey, Peers: []PublicKey{clientKey.Public()}}}
	c.random = fixedEntropy(testnet.Data(10, keySize), testnet.Data(11, mlkem768.KeySeedSize))
	s.random = fixedEntropy(testnet.Data(12, keySize), testnet.Data(13, 32))
	if !p.isIK() {
		c.Peers = append(c.Peers, clientKey.Public())
	}
	if p.hasPSK() {
		c.PSK, s.PSK = psk, psk
	}
	return c, s
}

func (e *end) Read(p []byte) (int, error) { return e.conn.Read(p) }

func (e *end) Write(p []byte) (int, error) {
	e.flights = append(e.flights, slices.Clone(p))
	sent := p
	if e.alter != nil {
		sent = e.alter(len(e.flights)-1, slices.Clone(p))
	}
	_, err := e.conn.Write(sent)
	return len(p), err
}

func (e *end) run(conn net.Conn, self role) {
	e.conn = conn
	e.result, e.err = perform(e, self, &e.Config, e.random)
	conn.Close()
}

// shake runs both ends over a pipe that has no buffer, and returns their errors.
func shake(c, s *end) error {
	a, b := net.Pipe()
	return shakeOver(a, b, c, s)
}

func shakeOver(a, b net.Conn, c, s *end) error {
	done := make(chan struct{})
	go func() {
		defer close(done)
		s.run(b, server)
	}()
	c.run(a, client)
	<-done
	return errors.Join(c.err, s.err)
}

// against runs one end against a recording of the other.
func (e *end) against(self role, script []byte) {
	e.result, e.err = perform(struct {
		io.Reader
		io.Writer
	}{bytes.NewReader(script), io.Discard}, self, &e.Config, e.random)
}

// keystream returns the start of a direction's keystream, and spends it.
func keystream(t *testing.T, d Direction, n int) []byte {
	t.Helper()
	sealed, err := d.Session.Wrap(nil, make([]byte, n), []byte("the same both ways"))
	check(t, err)
	return sealed[:n]
}
