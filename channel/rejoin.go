package channel

import (
	"errors"
	"io"
	"slices"

	"github.com/keyaknet/keyaknet/handshake"
	"github.com/keyaknet/keyaknet/internal/pki"
	"github.com/keyaknet/keyaknet/internal/route"
)

// shakeAsClient runs a client's handshake. If it is an attempt to bring a resume session
// back, it uses that session's keys: a server that has changed its key answers to the
// old one only when it is asked for by name.
func (c *Conn) shakeAsClient(rw io.ReadWriter, cfg *handshake.Config, attempt *route.Attempt) (*handshake.Result, error) {
	keyMayChange := c.cfg.GetConfig != nil
	if cfg.Key == nil && cfg.Certificate != nil {
		var err error
		if cfg.Key, err = pki.KeyOf((*pki.Certificate)(cfg.Certificate), GenerateKey); err != nil {
			return nil, err
		}
		keyMayChange = true
	}
	var askedFor bool
	if keys, ok := attempt.Keys(); ok && (cfg.Authority != nil || accepts(cfg, keys.Peer)) {
		askedFor = len(cfg.Peers) != 1 || cfg.VerifyPeer != nil || cfg.Authority != nil
		if cfg.Authority != nil {
			pki.AskFor(cfg, keys.Peer) // its certificate is judged afresh
		} else {
			cfg.Peers, cfg.VerifyPeer = []PublicKey{keys.Peer}, nil
		}
		if own, _ := keys.Own.(*PrivateKey); own != nil && keyMayChange {
			cfg.Key = own
		}
	}
	attempt.NoteKeys(cfg.Key, askedFor)
	attempt.NoteAddr(c.RemoteAddr())
	result, err := handshake.Client(rw, cfg)
	if refusal, ok := errors.AsType[*route.Refusal](err); ok && c.RemoteAddr() != nil {
		refusal.Addr = c.RemoteAddr().String()
	}
	return result, err
}

func accepts(cfg *handshake.Config, key PublicKey) bool {
	return slices.Contains(cfg.Peers, key) || cfg.VerifyPeer != nil && cfg.VerifyPeer(key) == nil
}
