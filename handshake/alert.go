package handshake

// An alert tells the peer why we give up, at a point where we share no key
// with it. Anyone on the path can forge one, so an alert only ever chooses the
// error of a handshake that fails anyway.
type alert byte

const (
	alertMalformed alert = iota + 1
	alertVersion
	alertPSKRequired
	alertPSKUnexpected
	alertWrongServerKey
	alertWrongPSK
	alertServerUntrusted
)

// err describes the alert in words that suit both its sender and its receiver.
func (a alert) err() error {
	switch a {
	case alertMalformed:
		return because(ErrProtocol, "a handshake message was malformed or damaged")
	case alertVersion:
		return because(ErrVersion, "the server does not know the client's version; upgrade the older end")
	case alertPSKRequired:
		return because(ErrKeyMismatch, "the server requires a pre-shared key (PSK) and the client has none")
	case alertPSKUnexpected:
		return because(ErrKeyMismatch, "the client has a pre-shared key (PSK) and the server has none")
	case alertWrongServerKey:
		return because(ErrKeyMismatch, "the server cannot read the client's first message; the client probably has the wrong server key")
	case alertWrongPSK:
		return because(ErrKeyMismatch, "the ends derived different keys; they probably have different pre-shared keys (PSK)")
	case alertServerUntrusted:
		return because(ErrRefused, "the client does not trust the server's key")
	}
	return because(ErrProtocol, "the peer gave up, for a reason that this version does not know")
}
