package channel_test

// These tests pin what docs/protocol.md says of input that no peer of ours sends.

import (
	"crypto/mlkem"
	"errors"
	"fmt"
	"io"
	"slices"
	"testing"
	"testing/synctest"

	"github.com/keyaknet/keyaknet/channel"
)

const (
	specAlert     = 0xe1
	specAlert1    = "\xe1\x00\x01\x01"
	specAlert2    = "\xe1\x00\x01\x02"
	firstReserved = 240
)

// specEach runs script in each pattern against a Conn, as its client or its server.
// A Conn that fails must have sent nothing but last after the script's end.
func specEach(t *testing.T, name string, client bool, want error, last string, script func(p *specPeer, pattern byte)) {
	for pattern := byte(specIK); pattern <= specXXpsk3; pattern++ {
		t.Run(name+"/"+specPatterns[pattern], func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				p, conn := specPair(t, specCase{instance: 2, client: []string{"a"}, server: []string{"a"}}, pattern, client)
				done := make(chan error, 1)
				go func() { done <- conn.Handshake() }()
				script(p, pattern)
				if want != nil {
					rest, err := io.ReadAll(p.conn)
					p.require(err == nil && string(rest) == last, fmt.Sprintf("the Conn ended with %x, %v; want %x", rest, err, last))
				}
				err := <-done
				p.conn.Close()
				conn.Close()
				p.require(errors.Is(err, want), fmt.Sprintf("Conn: %v, want %v", err, want))
			})
		})
	}
}

// rawNoise returns the next Noise message, with any bytes as its payload.
func (p *specPeer) rawNoise(payload ...[]byte) []byte {
	message, _, _, err := p.hs.WriteMessage(nil, slices.Concat(payload...))
	p.check(err)
	return message
}

func (p *specPeer) rawOffer(pattern byte, payload ...[]byte) (ik bool) {
	preamble := append([]byte(specMagic), pattern)
	ik = p.startNoise(preamble, true)
	p.write(preamble, specFrame(p.rawNoise(payload...)))
	return ik
}

// rawChoice reads an offer, and answers with payload and a blank verdict.
func (p *specPeer) rawChoice(payload ...[]byte) {
	ik := p.startNoise(p.read(8), false)
	p.readNoise(p.readFlight())
	message := p.rawNoise(payload...)
	if ik {
		message = append(message, make([]byte, specTagLen)...)
	}
	p.write(specFrame(message))
}

func (p *specPeer) readChoice(ik bool) specFields {
	message := p.readFlight()
	if ik {
		message, _ = p.cutTag(message)
	}
	return p.readNoise(message)
}

var (
	specKey        = specItem(specKEM, specMust(mlkem.NewDecapsulationKey768(make([]byte, mlkem.SeedSize))).EncapsulationKey().Bytes())
	specCiphertext = specItem(specKEM, make([]byte, mlkem.CiphertextSize768))
	specLake       = specItem(specInstance, []byte{2})
)

func TestSpecMalformedPayloadGetsAlert1InEveryMessage(t *testing.T) {
	for name, tail := range map[string][]byte{
		"field 4 is 0":          specItem(specMismatch, []byte{0}),
		"field 4 is empty":      specItem(specMismatch, nil),
		"field 4 has two bytes": specItem(specMismatch, []byte{1, 1}),
		"an empty name":         specItem(specProtocol, specNames("")),
		"a name cut short":      specItem(specProtocol, []byte{2, 'a'}),
		"33 names":              specItem(specProtocol, specNames(slices.Repeat([]string{"a"}, 33)...)),
		"type 0":                specItem(0, nil),
		"a type twice":          slices.Concat(specItem(firstReserved, nil), specItem(firstReserved, nil)),
		"falling types":         slices.Concat(specItem(firstReserved+1, nil), specItem(firstReserved, nil)),
		"a field cut short":     {firstReserved, 0, 2, 0},
		"a stray byte":          {firstReserved},
	} {
		specEach(t, name+"/1", true, channel.ErrProtocol, specAlert1, func(p *specPeer, pattern byte) { p.rawOffer(pattern, specKey, specLake, tail) })
		specEach(t, name+"/2", false, channel.ErrProtocol, specAlert1, func(p *specPeer, _ byte) { p.rawChoice(specCiphertext, specLake, tail) })
		specEach(t, name+"/3", true, channel.ErrProtocol, specAlert1, func(p *specPeer, pattern byte) {
			if pattern == specIK || pattern == specIKpsk2 {
				pattern++ // only XX has a message 3, and a server takes both
			}
			p.readChoice(p.rawOffer(pattern, specKey, specLake))
			p.write(specFrame(p.rawNoise(tail), make([]byte, specTagLen)))
		})
	}
}

func TestSpecOffers(t *testing.T) {
	for name, payload := range map[string][]byte{
		"no key":                  specLake,
		"no key and no instances": nil,
		"a short key":             slices.Concat(specItem(specKEM, specKey[4:]), specLake),
		"a key out of range":      slices.Concat(specItem(specKEM, slices.Repeat([]byte{0xff}, mlkem.EncapsulationKeySize768)), specLake),
	} {
		specEach(t, name, true, channel.ErrProtocol, specAlert1, func(p *specPeer, pattern byte) { p.rawOffer(pattern, payload) })
	}
	for name, tail := range map[string][]byte{
		"no instances":                     nil,
		"an empty field of instances":      specItem(specInstance, nil),
		"no instances, no common protocol": specItem(specProtocol, specNames("b")),
	} {
		specEach(t, name, true, channel.ErrNoCommonInstance, "", func(p *specPeer, pattern byte) {
			choice := p.readChoice(p.rawOffer(pattern, specKey, tail))
			p.require(len(choice) == 1 && slices.Equal(choice[specMismatch], []byte{specNoInstance}), fmt.Sprint("the choice is ", choice))
		})
	}
	specEach(t, "field 4 is ignored in messages 1 and 3", true, nil, "", func(p *specPeer, pattern byte) {
		p.extra = specFields{specMismatch: {specNoInstance}}
		p.check(p.client(pattern))
	})
}

func TestSpecChoices(t *testing.T) {
	for name, payload := range map[string][][]byte{
		"no ciphertext":            {specLake},
		"a short ciphertext":       {specItem(specKEM, specCiphertext[4:]), specLake},
		"no instance":              {specCiphertext},
		"two instances":            {specCiphertext, specItem(specInstance, []byte{2, 3})},
		"an instance not on offer": {specCiphertext, specItem(specInstance, []byte{firstReserved})},
		"two protocols":            {specCiphertext, specLake, specItem(specProtocol, specNames("a", "a"))},
		"a protocol not on offer":  {specCiphertext, specLake, specItem(specProtocol, specNames("b"))},
	} {
		specEach(t, name, false, channel.ErrProtocol, specAlert1, func(p *specPeer, _ byte) { p.rawChoice(payload...) })
	}
	specEach(t, "field 4 outweighs the others", false, channel.ErrNoCommonProtocol, "", func(p *specPeer, _ byte) {
		p.rawChoice(specItem(specKEM, []byte("any")), specItem(specInstance, []byte("bytes")), specItem(specMismatch, []byte{specNoProtocol}))
	})
}

func TestSpecReservedNumbersMeanNothing(t *testing.T) {
	for n := byte(firstReserved); n != 0; n++ {
		name := func(what string) string { return fmt.Sprint(what, " ", n) }
		specEach(t, name("version"), true, channel.ErrVersion, specAlert2, func(p *specPeer, pattern byte) {
			p.write([]byte(specMagic[:6]), []byte{n, pattern}, specFrame([]byte{0}))
		})
		specEach(t, name("pattern"), true, channel.ErrVersion, specAlert2, func(p *specPeer, _ byte) {
			p.write([]byte(specMagic), []byte{n}, specFrame([]byte{0}))
		})
		specEach(t, name("frame kind"), true, channel.ErrProtocol, "", func(p *specPeer, pattern byte) {
			p.readChoice(p.rawOffer(pattern, specKey, specLake))
			p.write([]byte{n, 0, 1})
		})
		specEach(t, name("alert reason"), true, channel.ErrProtocol, "", func(p *specPeer, pattern byte) {
			p.readChoice(p.rawOffer(pattern, specKey, specLake))
			p.write(specItem(specAlert, []byte{n}))
		})
		specEach(t, name("value of field 4"), false, channel.ErrProtocol, "", func(p *specPeer, _ byte) {
			p.rawChoice(specItem(specMismatch, []byte{n}))
		})
		specEach(t, name("field type and instance"), true, nil, "", func(p *specPeer, pattern byte) {
			p.instances, p.extra = []byte{n, 2}, specFields{n: {n}}
			p.check(p.client(pattern))
		})
		t.Run(name("record type"), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				p, conn := specPair(t, specCase{instance: 2}, specIK, true)
				defer conn.Close()
				done := make(chan error, 1)
				go func() {
					_, err := conn.Read(make([]byte, 1))
					done <- err
				}()
				p.check(p.client(specIK))
				p.writeRecord(n, []byte{0})
				err := <-done
				p.require(errors.Is(err, channel.ErrProtocol), fmt.Sprint("Read: ", err))
			})
		})
	}
}
