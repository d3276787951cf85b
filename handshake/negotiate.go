package handshake

import (
	"fmt"
	"slices"

	"github.com/keyaknet/keyaknet/keyak"
)

// negotiable lists the instances in the order of their identifiers, from 1.
var negotiable = [...]keyak.Instance{keyak.River, keyak.Lake, keyak.Sea, keyak.Ocean, keyak.Lunar}

// instanceID returns 0 for an instance that has no identifier.
func instanceID(in keyak.Instance) byte {
	return byte(slices.Index(negotiable[:], in) + 1)
}

// A mismatch says which part of an offer the server could not meet.
type mismatch uint8

const (
	mismatchInstance mismatch = iota + 1
	mismatchProtocol
)

// err returns nil for the zero mismatch.
func (m mismatch) err(cfg *Config) error {
	switch m {
	case 0:
		return nil
	case mismatchInstance:
		return fmt.Errorf("%w: this end allows %v; widen Instances at either end", ErrNoCommonInstance, cfg.instances())
	case mismatchProtocol:
		return fmt.Errorf("%w: this end speaks %q; check that the address is the right service's", ErrNoCommonProtocol, cfg.NextProtos)
	}
	return because(ErrProtocol, "the server declined the offer, for a reason that this version does not know")
}

// makeOffer returns the client's side of the negotiation.
func makeOffer(cfg *Config) payload {
	offer := payload{protocols: cfg.NextProtos, request: cfg.request()}
	for _, in := range cfg.instances() {
		offer.instances = append(offer.instances, instanceID(in))
	}
	return offer
}

// choose returns the server's answer to offer.
func choose(cfg *Config, offer payload) payload {
	id := chooseInstance(cfg.instances(), offer.instances)
	if id == 0 {
		return payload{mismatch: mismatchInstance}
	}
	choice := payload{instances: []byte{id}}
	if len(cfg.NextProtos) == 0 || len(offer.protocols) == 0 {
		return choice
	}
	for _, name := range cfg.NextProtos {
		if slices.Contains(offer.protocols, name) {
			choice.protocols = []string{name}
			return choice
		}
	}
	return payload{mismatch: mismatchProtocol}
}

// chooseInstance returns the common instance whose worse place in the two lists
// is best, since a connection runs at the pace of its slower end. The server's
// order breaks a tie. It returns 0 if there is none.
func chooseInstance(ours []keyak.Instance, offered []byte) (best byte) {
	var bestPlace int
	for i, in := range ours {
		id := instanceID(in)
		j := slices.Index(offered, id)
		if place := max(i, j); j >= 0 && (best == 0 || place < bestPlace) {
			best, bestPlace = id, place
		}
	}
	return best
}

// answers reports whether p chooses one instance, and at most one protocol,
// from those in offer.
func (p *payload) answers(offer payload) bool {
	return len(p.instances) == 1 && slices.Contains(offer.instances, p.instances[0]) &&
		(len(p.protocols) == 0 || len(p.protocols) == 1 && slices.Contains(offer.protocols, p.protocols[0]))
}
