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
func (r *run) client() error {
	if err := r.cfg.CheckClient(); err != nil {
		return err
	}
	key, err := r.cfg.ownKey()
	if err != nil {
		return err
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
	if p.isIK() { // there is no later message
		if err := r.show(&offer); err != nil {
			return payload{}, kemKey{}, err
		}
	}
	message, err := r.noise.write(offer)
	if err != nil {
		return payload{}, kemKey{}, fmt.Errorf("keyaknet: the server's key is unusable: %w", err)
	}
	if len(message) > maxFrameBody {
		return payload{}, kemKey{}, fmt.Errorf("keyaknet: with the certificate's chain and NextProtos, the first message has %d bytes; the limit is %d", len(message), maxFrameBody)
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
	r.request = choice.request
	if err := r.verifyPeer(choice.delegation); err != nil {
		if choice.mismatch == 0 { // else the server has stopped listening
			_ = r.abort(alertServerUntrusted, alertDetail(reasonOf(err))...)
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
	var last payload
	if len(r.request) > 0 {
		if err := r.show(&last); err != nil {
			return err
		}
	}
	message, err := r.noise.write(last)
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

// takeVerdict tells the server's start tag from its refusals.
func (r *run) takeVerdict(confirmation []byte) error {
	if subtle.ConstantTimeCompare(confirmation, r.secrets.refusal[:]) == 1 {
		if r.cfg.Key == nil && r.cfg.Certificate == nil {
			return because(ErrRefused, "the server does not accept anonymous clients; set Config.Key or Config.Certificate")
		}
		return &route.Refusal{Err: r.refusedKey(), Key: r.result.Peer}
	}
	err := r.secrets.startReceiving(r.result, client, confirmation)
	if err == nil || r.shown == nil {
		return err
	}
	if reason := r.secrets.reasonIn(confirmation); reason != 0 {
		return &route.Refusal{Err: because(ErrRefused, r.shown.Explain(reason, parseClock(r.request))), Key: r.result.Peer}
	}
	return err
}
