package handshake

import (
	"errors"

	"golang.org/x/crypto/cryptobyte"
)

// A payload is a list of fields in rising order of type, each with a 16-bit
// length. Unknown types are skipped.
const (
	fieldKEM = iota + 1
	fieldInstances
	fieldProtocols
	fieldMismatch
	fieldRequest
	fieldDelegation
)

const (
	maxProtocols    = 32
	maxProtocolName = 255
)

var errPayload = errors.New("malformed payload")

// A payload is what a Noise message carries: the client's offer in message 1,
// the server's choice in message 2, and at most a delegation in message 3.
type payload struct {
	kem       []byte // encapsulation key, or ciphertext
	instances []byte // identifiers, best first
	protocols []string
	mismatch  mismatch // why the server could not choose

	// An end without certificates never looks into these, so any bytes are well formed.
	request    []byte // a client's flags, or a server's clock
	delegation []byte
}

func (p *payload) marshal() []byte {
	var names cryptobyte.Builder
	for _, name := range p.protocols {
		names.AddUint8LengthPrefixed(func(b *cryptobyte.Builder) { b.AddBytes([]byte(name)) })
	}
	var out cryptobyte.Builder
	add := func(field uint8, value []byte) {
		if len(value) > 0 {
			out.AddUint8(field)
			out.AddUint16LengthPrefixed(func(b *cryptobyte.Builder) { b.AddBytes(value) })
		}
	}
	// The config check has bounded every length, so the builders cannot fail.
	add(fieldKEM, p.kem)
	add(fieldInstances, p.instances)
	add(fieldProtocols, names.BytesOrPanic())
	if p.mismatch != 0 {
		add(fieldMismatch, []byte{byte(p.mismatch)})
	}
	add(fieldRequest, p.request)
	add(fieldDelegation, p.delegation)
	return out.BytesOrPanic()
}

func parsePayload(in cryptobyte.String) (payload, error) {
	var p payload
	for last := uint8(0); !in.Empty(); {
		var field uint8
		var value cryptobyte.String
		if !in.ReadUint8(&field) || field <= last || !in.ReadUint16LengthPrefixed(&value) {
			return payload{}, errPayload
		}
		last = field
		ok := true
		switch field {
		case fieldKEM:
			p.kem = value
		case fieldInstances:
			p.instances = value
		case fieldProtocols:
			p.protocols, ok = parseProtocols(value)
		case fieldMismatch:
			ok = value.ReadUint8((*uint8)(&p.mismatch)) && p.mismatch != 0 && value.Empty()
		case fieldRequest:
			p.request = value
		case fieldDelegation:
			p.delegation = value
		}
		if !ok {
			return payload{}, errPayload
		}
	}
	return p, nil
}

func parseProtocols(in cryptobyte.String) (names []string, ok bool) {
	for !in.Empty() {
		var name cryptobyte.String
		if !in.ReadUint8LengthPrefixed(&name) || name.Empty() || len(names) == maxProtocols {
			return nil, false
		}
		names = append(names, string(name))
	}
	return names, true
}
