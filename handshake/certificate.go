package handshake

import (
	"crypto/hmac"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/keyaknet/keyaknet/internal/pki"
)

// These aliases give embedded fields names that are not exported.
type (
	ask          = pki.Ask //nolint:unused // see Config
	certificates = pki.Handle
)

// The flags of a client's request field. A server's holds its clock.
const (
	hasCertificate   = 1 << 0
	wantsCertificate = 1 << 1
)

var errNoCertificate = errors.New("it showed no certificate; give it one, or add its key to the accepted peers")

func (c *Config) certificate() *pki.Certificate { return (*pki.Certificate)(c.Certificate) }
func (c *Config) authority() *pki.Authority     { return (*pki.Authority)(c.Authority) }

// request returns a client's request field, which is empty between bare keys.
func (c *Config) request() []byte {
	var flags byte
	if c.Certificate != nil {
		flags |= hasCertificate
	}
	if c.Authority != nil {
		flags |= wantsCertificate
	}
	if flags == 0 {
		return nil
	}
	return []byte{flags}
}

func flagged(request []byte, flag byte) bool { return len(request) > 0 && request[0]&flag != 0 }

// answerRequest adds to choice what the client has asked for, and nothing else.
func (r *run) answerRequest(offer payload, choice *payload) error {
	r.request = offer.request
	if flagged(r.request, hasCertificate) && r.cfg.Authority != nil {
		choice.request = appendClock(nil)
	}
	if flagged(r.request, wantsCertificate) {
		return r.show(choice)
	}
	return nil
}

// show adds our delegation to p, if we have a certificate.
func (r *run) show(p *payload) (err error) {
	if r.cfg.Certificate == nil {
		return nil
	}
	if r.shown, err = r.cfg.certificate().Show(pki.Role(r.self), r.noise.public); err != nil {
		return err
	}
	p.delegation = r.shown.Field
	return nil
}

// verifyPeer returns an *UntrustedPeerError unless the peer is accepted: for its key, for the
// certificate in its delegation, or by VerifyPeer.
func (r *run) verifyPeer(delegation []byte) error {
	key := r.noise.peer()
	r.result.Peer = key
	if slices.Contains(r.cfg.Peers, key) {
		return nil
	}
	if r.cfg.Authority == nil {
		return r.cfg.askVerifyPeer(key)
	}
	if len(delegation) == 0 || r.self == server && !flagged(r.request, hasCertificate) {
		if r.cfg.VerifyPeer == nil {
			return &UntrustedPeerError{Key: key, Err: errNoCertificate}
		}
		return r.cfg.askVerifyPeer(key)
	}
	peer, refusal := r.cfg.authority().Verify(delegation, pki.Role(r.self.other()), key)
	if refusal == nil {
		if i, name := pki.Choose(r.cfg.PeerNames, peer.Names); i >= 0 {
			r.link = pki.Link{Peer: peer, Name: name, Patterns: r.cfg.PeerNames}
			return nil
		}
		refusal = pki.Unwanted(r.cfg.PeerNames, peer.Names)
	}
	if r.cfg.askVerifyPeer(key) == nil { // as it would, had the peer kept its certificate to itself
		return nil
	}
	return &UntrustedPeerError{Key: key, Err: refusal}
}

// reasonOf returns why verifyPeer has refused a certificate, or 0 if it has refused a key.
func reasonOf(err error) pki.Reason {
	if untrusted, ok := errors.AsType[*UntrustedPeerError](err); ok {
		if refusal, ok := untrusted.Err.(*pki.Error); ok { //nolint:errorlint // one inside VerifyPeer's error is another connection's
			return refusal.Reason
		}
	}
	return 0
}

// refusalFor returns the verdict that refuses a client for reason, which may be 0. One with a
// reason is keyed by a secret that is never sent, so nobody can make it from the plain refusal.
func (s *secrets) refusalFor(reason pki.Reason) []byte {
	if reason == 0 {
		return s.refusal[:]
	}
	mac := hmac.New(sha256.New, s.exporter[:])
	mac.Write(append([]byte(labelRefusal), byte(reason)))
	return mac.Sum(nil)[:confirmationSize]
}

// reasonIn undoes refusalFor. It returns 0 for any other verdict.
func (s *secrets) reasonIn(verdict []byte) pki.Reason {
	for reason := pki.Reason(1); reason <= pki.MaxReason; reason++ {
		if subtle.ConstantTimeCompare(verdict, s.refusalFor(reason)) == 1 {
			return reason
		}
	}
	return 0
}

// alertDetail returns what follows alertServerUntrusted. It is sent in the clear, so it has
// our clock only where that may be the cause.
func alertDetail(reason pki.Reason) []byte {
	switch {
	case reason == 0:
		return nil
	case reason.ConcernsTime():
		return appendClock([]byte{byte(reason)})
	}
	return []byte{byte(reason)}
}

// explainAlert adds what the server knows to err, if the client has said that it does not
// trust the server.
func (r *run) explainAlert(err error) error {
	switch a := r.alertBody; {
	case len(a) == 0 || alert(a[0]) != alertServerUntrusted:
	case r.shown != nil && len(a) > 1:
		return unauthenticated(because(ErrRefused, r.shown.Explain(pki.Reason(a[1]), parseClock(a[2:]))))
	case r.shown == nil && flagged(r.request, wantsCertificate):
		return unauthenticated(because(ErrRefused, "the client does not trust the server's key, and asks for a certificate, which this end lacks"))
	}
	return err
}

// refusedKey is the error of a client whose server has judged it by its key alone.
func (r *run) refusedKey() error {
	if r.cfg.Certificate != nil {
		return fmt.Errorf("%w: the server takes no certificates, and does not accept our key %s; give it our certificate's authority", ErrRefused, r.noise.public)
	}
	return fmt.Errorf("%w: the server does not accept our key %s; add it to the server's peers", ErrRefused, r.noise.public)
}

func appendClock(b []byte) []byte { return binary.BigEndian.AppendUint64(b, uint64(time.Now().Unix())) }

// parseClock returns the zero time if b is too short.
func parseClock(b []byte) time.Time {
	if len(b) < 8 {
		return time.Time{}
	}
	return time.Unix(int64(binary.BigEndian.Uint64(b)), 0)
}
