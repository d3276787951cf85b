package resume

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"fmt"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/internal/pki"
)

// The labels of the keying material that is exported from a link.
const (
	labelID      = "keyaknet resume v1 id"
	labelSecret  = "keyaknet resume v1 secret"
	labelBinding = "keyaknet resume v1 binding"
)

// The roles, in a proof.
const (
	byClient = 'C'
	byServer = 'S'
)

type sessionID [idSize]byte

// An identity ties links to a session. Both ends derive it from the first link,
// so the secret is never sent.
type identity struct {
	peer   channel.PublicKey
	name   string     // from the peer's certificate; empty for a bare key
	holder pki.Holder // whose limits the session counts against
	id     sessionID
	secret [32]byte
}

func newIdentity(first channel.ConnectionState) (identity, error) {
	id, err := first.ExportKeyingMaterial(labelID, nil, idSize)
	if err != nil {
		return identity{}, err
	}
	secret, err := first.ExportKeyingMaterial(labelSecret, nil, 32)
	if err != nil {
		return identity{}, err
	}
	defer clear(secret)
	certs := pki.Of(first)
	return identity{first.Peer, certs.Name, certs.Holder(first.Peer), sessionID(id), [32]byte(secret)}, nil
}

// proofs returns what each end shows to join the link with that state. They are
// worthless on any other link, since no two links export the same bytes. There are
// none for a link on which the peer has lost its name, or gained one.
func (s *identity) proofs(state channel.ConnectionState, attempt uint64) (client, server []byte, err error) {
	if certs := pki.Of(state); !certs.Continues(s.name) {
		return nil, nil, fmt.Errorf("%w: its certificate has the name %q, not %q", ErrSessionLost, certs.Name, s.name)
	}
	binding, err := state.ExportKeyingMaterial(labelBinding, nil, 32)
	if err != nil {
		return nil, nil, err
	}
	prove := func(role byte) []byte {
		mac := hmac.New(sha256.New, s.secret[:])
		mac.Write(append(binary.BigEndian.AppendUint64([]byte{role}, attempt), binding...))
		return mac.Sum(nil)
	}
	return prove(byClient), prove(byServer), nil
}
