package handshake

import (
	"errors"
	"io"

	"github.com/keyaknet/keyaknet/internal/pki"
)

// A run is the state of one handshake, at either end.
type run struct {
	wire
	cfg     *Config
	random  entropy
	noise   *exchange
	secrets secrets
	result  *Result

	link    pki.Link   // what the peer's certificate has shown
	shown   *pki.Shown // nil unless we have sent a delegation
	request []byte     // the peer's field of that name
}

// perform plays one role, and wipes the secrets that are not in the result.
func perform(rw io.ReadWriter, self role, cfg *Config, random entropy) (*Result, error) {
	r := &run{wire: wire{rw: rw, self: self}, cfg: cfg, random: random, result: new(Result)}
	defer func() {
		r.secrets.wipe()
		r.noise.wipe()
	}()
	steps := r.client
	if self == server {
		steps = r.server
	}
	if err := steps(); err != nil {
		r.result.Wipe()
		return nil, r.explainAlert(err)
	}
	r.link.OwnEnd = r.shown.End()
	r.result.certificates = pki.NewHandle(r.link)
	r.result.Exporter = &Exporter{secret: r.secrets.exporter}
	return r.result, nil
}

// reject gives up on a message that exchange.read failed on. If the message did
// not decrypt, suspect is the likely reason.
func (r *run) reject(err error, suspect alert) error {
	if errors.Is(err, errPayload) {
		suspect = alertMalformed
	}
	return r.abort(suspect)
}

// suspectPSK says why a pattern's last message might not decrypt.
func suspectPSK(p pattern) alert {
	if p.hasPSK() {
		return alertWrongPSK
	}
	return alertMalformed
}
