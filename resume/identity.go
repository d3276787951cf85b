package resume

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"

	"github.com/keyaknet/keyaknet/channel"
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
	return identity{first.Peer, sessionID(id), [32]byte(secret)}, nil
}

// proofs returns what each end shows to join the link with that state. They are
// worthless on any other link, since no two links export the same bytes.
func (s *identity) proofs(state channel.ConnectionState, attempt uint64) (client, server []byte, err error) {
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
