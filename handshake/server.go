package handshake

import (
	"errors"
	"io"
)

// Server runs the server's side of a handshake over rw. It succeeds only if
// each end has accepted the other, and the client has proved that it is not a
// recording. It writes nothing until the client's first flight is complete.
func Server(rw io.ReadWriter, cfg *Config) (*Result, error) {
	return perform(rw, server, cfg, systemEntropy)
}

// server answers the flights that are drawn above run.client.
func (r *run) server() error {
	if err := r.cfg.CheckServer(); err != nil {
		return err
	}
	p, offer, err := r.readOffer()
	if err != nil {
		return err
	}
	r.result.Pattern = p.String()
	kem, ok := parseKEMKey(offer.kem)
	if !ok {
		return r.abort(alertMalformed)
	}
	choice := choose(r.cfg, offer)
	if err := r.answerRequest(offer, &choice); err != nil {
		return err
	}
	var kemSecret []byte
	if choice.mismatch == 0 {
		kemSecret, choice.kem = r.random.encapsulate(kem)
	}
	message, err := r.noise.write(choice)
	if err != nil {
		return r.abort(alertMalformed)
	}
	if err := choice.mismatch.err(r.cfg); err != nil {
		if p.isIK() {
			message = append(message, make([]byte, confirmationSize)...)
		}
		_ = r.writeFlight(message) // the mismatch is the news, heard or not
		return err
	}
	r.result.adopt(choice)
	if p.isIK() {
		return r.finishServerIK(offer, message, kemSecret)
	}
	return r.finishServerXX(p, message, kemSecret)
}

func (r *run) readOffer() (p pattern, offer payload, err error) {
	v, p, err := r.readPreamble()
	if err != nil {
		return 0, payload{}, err
	}
	message, err := r.readFlight()
	switch hasPSK := len(r.cfg.PSK) > 0; {
	case v != version || !p.valid():
		return 0, payload{}, r.abort(alertVersion)
	case err != nil:
		return 0, payload{}, err
	case hasPSK && !p.hasPSK():
		return 0, payload{}, r.abort(alertPSKRequired)
	case !hasPSK && p.hasPSK():
		return 0, payload{}, r.abort(alertPSKUnexpected)
	}

	current, err := r.cfg.ownKey()
	if err != nil {
		return 0, payload{}, err
	}
	// An IK message does not say which of our keys it is for, so try each.
	keys, suspect := []*PrivateKey{current}, alertMalformed
	if p.isIK() {
		keys, suspect = append(keys, r.cfg.OldKeys...), alertWrongServerKey
	}
	for _, key := range keys {
		r.noise.wipe()
		if r.noise, err = newExchange(p, server, key, r.cfg, r.random); err != nil {
			return 0, payload{}, err
		}
		if offer, err = r.noise.read(message); err == nil {
			return p, offer, nil
		}
		if errors.Is(err, errPayload) {
			break
		}
	}
	return 0, payload{}, r.reject(err, suspect)
}

func (r *run) finishServerIK(offer payload, message2, kemSecret []byte) error {
	if err := r.secrets.derive(r.noise, kemSecret); err != nil {
		return err
	}
	if err := r.judge(offer, message2); err != nil {
		return err
	}
	// Message 1 may have been a replay. This tag depends on our fresh keys.
	confirmation, err := r.readFlight()
	if err != nil {
		return err
	}
	return r.secrets.startReceiving(r.result, server, confirmation)
}

func (r *run) finishServerXX(p pattern, message2, kemSecret []byte) error {
	if err := r.writeFlight(message2); err != nil {
		return err
	}
	flight, err := r.readFlight()
	if err != nil {
		return err
	}
	message3, confirmation := cutConfirmation(flight)
	last, err := r.noise.read(message3)
	if err != nil {
		return r.reject(err, suspectPSK(p))
	}
	if err := r.secrets.derive(r.noise, kemSecret); err != nil {
		return err
	}
	if err := r.secrets.startReceiving(r.result, server, confirmation); err != nil {
		return err
	}
	return r.judge(last, nil)
}

// judge decides about the client, whose key came with p, and sends a flight of prefix and
// the verdict: our start tag, or a refusal. An onlooker cannot tell them apart.
func (r *run) judge(p payload, prefix []byte) error {
	if err := r.verifyPeer(p.delegation); err != nil {
		_ = r.writeFlight(append(prefix, r.secrets.refusalFor(reasonOf(err))...)) // the key is the news, heard or not
		return err
	}
	tag, err := r.secrets.startSending(r.result, server)
	if err != nil {
		return err
	}
	return r.writeFlight(append(prefix, tag...))
}
