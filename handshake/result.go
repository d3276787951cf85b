package handshake

import (
	"crypto/hkdf"
	"crypto/sha256"
	"errors"
	"fmt"
	"net"
	"sync"

	"github.com/keyaknet/keyaknet/keyak"
)

// A Result is what a handshake leaves to the record layer.
type Result struct {
	Peer     PublicKey
	Pattern  string // "IK", "XX", "IKpsk2" or "XXpsk3"
	Instance keyak.Instance
	Protocol string // empty if none was negotiated

	Send, Receive Direction
	Exporter      *Exporter

	certificates
}

// A Direction is the session that protects what one end sends. It forgets after
// every message.
type Direction struct {
	Session  *keyak.Session
	SenderID byte // belongs in the metadata of every message
}

// Wipe erases the secrets in r.
func (r *Result) Wipe() {
	for _, d := range []Direction{r.Send, r.Receive} {
		if d.Session != nil {
			d.Session.Wipe()
		}
	}
	if r.Exporter != nil {
		r.Exporter.Wipe()
	}
}

// adopt records a choice that has been checked against the offer.
func (r *Result) adopt(choice payload) {
	r.Instance = negotiable[choice.instances[0]-1]
	if len(choice.protocols) > 0 {
		r.Protocol = choice.protocols[0]
	}
}

const (
	maxExportLabel  = 255
	maxExportLength = 255 * sha256.Size
)

// An Exporter derives secrets that only the two ends of one connection know. It
// is safe for concurrent use.
type Exporter struct {
	mu     sync.Mutex
	secret [32]byte
	wiped  bool
}

// Export returns length bytes, from 1 to 8160. A different label (of 1 to 255
// bytes), context or length gives unrelated bytes.
func (e *Exporter) Export(label string, context []byte, length int) ([]byte, error) {
	if len(label) == 0 || len(label) > maxExportLabel {
		return nil, errors.New("keyaknet: an exporter label must have 1 to 255 bytes")
	}
	if length < 1 || length > maxExportLength {
		return nil, fmt.Errorf("keyaknet: cannot export %d bytes; ask for 1 to %d", length, maxExportLength)
	}
	digest := sha256.Sum256(context)
	info := string([]byte{byte(length >> 8), byte(length), byte(len(label))}) + label + string(digest[:])

	e.mu.Lock()
	defer e.mu.Unlock()
	if e.wiped {
		return nil, fmt.Errorf("keyaknet: exporting keying material: %w", net.ErrClosed)
	}
	return hkdf.Expand(sha256.New, e.secret[:], info, length)
}

// Wipe erases the secret. Export fails from then on.
func (e *Exporter) Wipe() {
	e.mu.Lock()
	defer e.mu.Unlock()
	clear(e.secret[:])
	e.wiped = true
}
