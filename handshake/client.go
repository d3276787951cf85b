package handshake

import (
	"crypto/subtle"
	"fmt"
	"io"

	"github.com/keyaknet/keyaknet/internal/route"
)

// Client runs the client's side of a handshake over rw. It succeeds only if
// each end has accepted the other.
func Client(rw io.ReadWriter, cfg *Config) (*Result, error) {
	return perform(rw, client, cfg, systemEntropy)
}

// client sends and reads these flights:
//
//	IK  -> preamble, message 1      XX  -> preamble, message 1
//	    <- message 2, confirmation      <- message 2
//	    -> confirmation                 -> message 3, confirmation
//	                                    <- confirmation
func (r *run) client() (err error) {
	if err := r.cfg.CheckClient(); err != nil {
		return err
	}
	key := r.cfg.Key
	if key == nil {
		if key, err = GenerateKey(); err != nil {
			return err
		}
	}
	p := clientPattern(r.cfg)
	r.result.Pattern = p.String()
	if r.noise, err = newExchange(p, client, key, r.cfg, r.random); err != nil {
		return err
	}
	offer, kem, err := r.sendOffer(p)
	if err != nil {
		return err
	}
	kemSecret, confirmation, err := r.readChoice(p, offer, kem)
	if err != nil {
		return err
	}
	if p.isIK() {
		return r.finishClientIK(kemSecret, confirmation)
	}
	return r.finishClientXX(kemSecret)
}

func (r *run) sendOffer(p pattern) (payload, kemKey, error) {
	kem, offer := r.random.kemKey(), makeOffer(r.cfg)
	offer.kem = kem.public
	message, err := r.noise.write(offer)
	if err != nil {
		return payload{}, kemKey{}, fmt.Errorf("keyaknet: the server's key is unusable: %w", err)
	}
	r.preamble = preamble(p)
	return offer, kem, r.writeFlight(message)
}

// readChoice reads message 2 and, with IK, the confirmation behind it. It
// returns before our identity is sent in XX, so the server is judged here.
func (r *run) readChoice(p pattern, offer payload, kem kemKey) (kemSecret, confirmation []byte, err error) {
	message, err := r.readFlight()
	if err != nil {
		return nil, nil, err
	}
	suspect := alertMalformed
	if p.isIK() {
		message, confirmation = cutConfirmation(message)
		suspect = suspectPSK(p)
	}
	choice, err := r.noise.read(message)
	if err != nil {
		return nil, nil, r.reject(err, suspect)
	}
	r.result.Peer = r.noise.peer()
	if err := r.cfg.verify(r.result.Peer); err != nil {
		if choice.mismatch == 0 { // else the server has stopped listening
			_ = r.abort(alertServerUntrusted)
		}
		return nil, nil, err
	}
	if err := choice.mismatch.err(r.cfg); err != nil {
		return nil, nil, err
	}
	kemSecret, ok := kem.decapsulate(choice.kem)
	if !ok || !choice.answers(offer) {
		return nil, nil, r.abort(alertMalformed)
	}
	r.result.adopt(choice)
	return kemSecret, confirmation, nil
}

func (r *run) finishClientIK(kemSecret, confirmation []byte) error {
	if err := r.secrets.derive(r.noise, kemSecret); err != nil {
		return err
	}
	if err := r.takeVerdict(confirmation); err != nil {
		return err
	}
	tag, err := r.secrets.startSending(r.result, client)
	if err != nil {
		return err
	}
	return r.writeFlight(tag)
}

func (r *run) finishClientXX(kemSecret []byte) error {
	message, err := r.noise.write(payload{})
	if err != nil {
		return r.abort(alertMalformed)
	}
	if err := r.secrets.derive(r.noise, kemSecret); err != nil {
		return err
	}
	tag, err := r.secrets.startSending(r.result, client)
	if err != nil {
		return err
	}
	if err := r.writeFlight(append(message, tag...)); err != nil {
		return err
	}
	confirmation, err := r.readFlight()
	if err != nil {
		return err
	}
	return r.takeVerdict(confirmation)
}

// takeVerdict tells the server's start tag from its refusal.
func (r *run) takeVerdict(confirmation []byte) error {
	switch {
	case subtle.ConstantTimeCompare(confirmation, r.secrets.refusal[:]) == 0:
		return r.secrets.startReceiving(r.result, client, confirmation)
	case r.cfg.Key == nil:
		return because(ErrRefused, "the server does not accept anonymous clients; set Config.Key")
	}
	err := fmt.Errorf("%w: the server does not accept our key %s; add it to the server's peers", ErrRefused, r.cfg.Key.Public())
	return &route.Refusal{Err: err, Key: r.result.Peer}
}
