package channel_test

// This file is a second client and server, written from docs/protocol.md with
// public libraries and package keyak. It must change only when that page does.
// Where a real peer would send an alert or hang up, it fails the test.
// It also holds the other end to the rules for senders (no empty field, nothing
// beside a mismatch), which a receiver need not enforce.

import (
	"bytes"
	"crypto/hkdf"
	"crypto/mlkem"
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"slices"
	"testing"
	"testing/synctest"

	"github.com/flynn/noise"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/keyak"
)

const (
	specMagic  = "KEYAK\n\x01" // with the version
	specFlight = 0xe0
	specTagLen = 16

	specIK, specXX, specIKpsk2, specXXpsk3            = 1, 2, 3, 4 // patterns
	specKEM, specInstance, specProtocol, specMismatch = 1, 2, 3, 4 // field types
	specNoInstance, specNoProtocol                    = 1, 2       // values of specMismatch
	specData, specClose                               = 1, 2       // record types

	specMaxPlaintext = 65840
)

var (
	specPatterns  = map[byte]string{specIK: "IK", specXX: "XX", specIKpsk2: "IKpsk2", specXXpsk3: "XXpsk3"}
	specInstances = map[byte]keyak.Instance{1: keyak.River, 2: keyak.Lake, 3: keyak.Sea, 4: keyak.Ocean, 5: keyak.Lunar}
)

// specFields is a payload: values by type.
type specFields map[byte][]byte

// A specPeer is one end of one connection.
type specPeer struct {
	t         *testing.T
	conn      net.Conn
	key       noise.DHKey
	trusted   []byte // the one key that it accepts
	psk       []byte
	instances []byte
	protocols []string
	extra     specFields        // added to each payload that it sends
	certs     *specCertificates // nil for a peer of bare keys

	// The handshake sets the rest.
	hs                *noise.HandshakeState
	split             []byte // k1 ‖ k2
	protocol          string
	skipped           []byte // the types of the fields that it did not know
	exporter, refusal []byte
	id, peerID        byte
	out, in           *keyak.Session
}

// client runs the client's handshake. It returns the failures that are the
// server's right: a mismatch and a refusal.
func (p *specPeer) client(pattern byte) error {
	preamble := append([]byte(specMagic), pattern)
	ik := p.startNoise(preamble, true)
	kem := specMust(mlkem.GenerateKey768())
	p.write(preamble, specFrame(p.writeNoise(specFields{
		specRequest:    p.certs.flags(),
		specDelegation: p.delegation('C', ik),
		specKEM:        kem.EncapsulationKey().Bytes(),
		specInstance:   p.instances,
		specProtocol:   specNames(p.protocols...),
	})))

	var verdict, message3 []byte
	message2 := p.readFlight()
	if ik {
		message2, verdict = p.cutTag(message2)
	}
	choice := p.readNoise(message2)
	p.require(bytes.Equal(p.hs.PeerStatic(), p.trusted) || p.judge(choice[specDelegation], 'S') == 0, "untrusted server key")
	if reason := choice[specMismatch]; reason != nil {
		p.require(len(choice) == 1 && len(reason) == 1, "malformed mismatch")
		p.require(!ik || bytes.Equal(verdict, make([]byte, specTagLen)), "a mismatch has a verdict")
		return specMismatchError(reason[0])
	}
	instance := choice[specInstance]
	p.require(len(instance) == 1 && slices.Contains(p.instances, instance[0]), "the instance was not on offer")
	if names := p.parseNames(choice[specProtocol]); names != nil {
		p.require(len(names) == 1 && slices.Contains(p.protocols, names[0]), "the protocol was not on offer")
		p.protocol = names[0]
	}
	ss, err := kem.Decapsulate(choice[specKEM])
	p.check(err)

	if !ik {
		message3 = p.writeNoise(specFields{specDelegation: p.delegation('C', choice[specRequest] != nil)})
	}
	p.deriveKeys(ss, instance[0], 'C', 'S')
	if !ik {
		p.write(specFrame(message3, p.out.StartTag()))
		verdict = p.readFlight()
	}
	if subtle.ConstantTimeCompare(verdict, p.refusal) == 1 {
		return channel.ErrRefused
	}
	for n := byte(1); p.certs != nil && n <= 31; n++ {
		if subtle.ConstantTimeCompare(verdict, p.refusalFor(n)) == 1 {
			return specReason(n)
		}
	}
	p.verifyStartTag(verdict)
	if ik {
		p.write(specFrame(p.out.StartTag()))
	}
	return nil
}

// server runs the server's handshake. It returns the mismatch or the refusal
// that it sent, if any.
func (p *specPeer) server() error {
	ik := p.startNoise(p.read(8), false)
	offer := p.readNoise(p.readFlight())
	instance, mismatch := p.choose(offer)
	if mismatch != 0 {
		message2 := p.writeNoise(specFields{specMismatch: {mismatch}})
		if ik {
			message2 = append(message2, make([]byte, specTagLen)...)
		}
		p.write(specFrame(message2))
		return specMismatchError(mismatch)
	}
	kem, err := mlkem.NewEncapsulationKey768(offer[specKEM])
	p.check(err)
	ss, ciphertext := kem.Encapsulate()
	choice := specFields{specKEM: ciphertext, specInstance: {instance}}
	if p.protocol != "" {
		choice[specProtocol] = specNames(p.protocol)
	}
	p.answerFlags(offer[specRequest], choice)

	delegation := offer[specDelegation]
	unsent := p.writeNoise(choice) // IK's message 2 waits for the verdict
	if ik {
		p.deriveKeys(ss, instance, 'S', 'C')
	} else {
		p.write(specFrame(unsent))
		unsent = nil
		message3, tag := p.cutTag(p.readFlight())
		delegation = p.readNoise(message3)[specDelegation]
		p.deriveKeys(ss, instance, 'S', 'C')
		p.verifyStartTag(tag)
	}
	if p.certs != nil {
		if n := p.judge(delegation, 'C'); n != 0 {
			p.write(specFrame(unsent, p.refusalFor(n)))
			return specReason(n)
		}
	} else if !bytes.Equal(p.hs.PeerStatic(), p.trusted) {
		p.write(specFrame(unsent, p.refusal))
		return channel.ErrRefused
	}
	p.write(specFrame(unsent, p.out.StartTag()))
	if ik {
		p.verifyStartTag(p.readFlight())
	}
	return nil
}

// choose sets p.protocol and returns an instance, or else the kind of mismatch.
func (p *specPeer) choose(offer specFields) (instance, mismatch byte) {
	i := slices.IndexFunc(p.instances, func(n byte) bool { return slices.Contains(offer[specInstance], n) })
	if i < 0 {
		return 0, specNoInstance
	}
	if names := p.parseNames(offer[specProtocol]); len(names) > 0 && len(p.protocols) > 0 {
		j := slices.IndexFunc(p.protocols, func(name string) bool { return slices.Contains(names, name) })
		if j < 0 {
			return 0, specNoProtocol
		}
		p.protocol = p.protocols[j]
	}
	return p.instances[i], 0
}

func specMismatchError(reason byte) error {
	switch reason {
	case specNoInstance:
		return channel.ErrNoCommonInstance
	case specNoProtocol:
		return channel.ErrNoCommonProtocol
	}
	return channel.ErrProtocol
}

// Frames.

func specFrame(parts ...[]byte) []byte { return specItem(specFlight, slices.Concat(parts...)) }

// specItem is the layout of both frames and fields: u8, u16 length, bytes.
func specItem(kind byte, value []byte) []byte {
	return append(binary.BigEndian.AppendUint16([]byte{kind}, uint16(len(value))), value...)
}

func (p *specPeer) readFlight() []byte {
	header := p.read(3)
	n := int(binary.BigEndian.Uint16(header[1:]))
	p.require(1 <= n && n <= 16384, "bad frame length")
	body := p.read(n)
	p.require(header[0] == specFlight, fmt.Sprintf("frame of kind %#x, reason %d", header[0], body[0]))
	return body
}

// cutTag parts a Noise message from the verdict or the start tag behind it.
func (p *specPeer) cutTag(flight []byte) (message, tag []byte) {
	n := len(flight) - specTagLen
	p.require(n > 0, "short flight")
	return flight[:n], flight[n:]
}

// Noise messages and their payloads.

func (p *specPeer) startNoise(preamble []byte, client bool) (ik bool) {
	pattern := preamble[7]
	p.require(string(preamble[:7]) == specMagic && specPatterns[pattern] != "", "bad preamble")
	p.require((pattern >= specIKpsk2) == (p.psk != nil), "only one end has a PSK")
	cfg := noise.Config{
		CipherSuite:           noise.NewCipherSuite(noise.DH25519, noise.CipherChaChaPoly, noise.HashSHA256),
		Pattern:               noise.HandshakeXX,
		Initiator:             client,
		Prologue:              preamble,
		StaticKeypair:         p.key,
		PresharedKey:          p.psk,
		PresharedKeyPlacement: map[byte]int{specIKpsk2: 2, specXXpsk3: 3}[pattern],
	}
	if ik = pattern == specIK || pattern == specIKpsk2; ik {
		cfg.Pattern = noise.HandshakeIK
		if client {
			cfg.PeerStatic = p.trusted
		}
	}
	p.hs = specMust(noise.NewHandshakeState(cfg))
	return ik
}

func (p *specPeer) writeNoise(known specFields) []byte {
	fields := specFields{}
	maps.Copy(fields, known)
	maps.Copy(fields, p.extra)
	var payload []byte
	for _, typ := range slices.Sorted(maps.Keys(fields)) {
		if len(fields[typ]) > 0 {
			payload = append(payload, specItem(typ, fields[typ])...)
		}
	}
	message, c1, c2, err := p.hs.WriteMessage(nil, payload)
	p.check(err)
	p.keepSplit(c1, c2)
	return message
}

func (p *specPeer) readNoise(message []byte) specFields {
	payload, c1, c2, err := p.hs.ReadMessage(nil, message)
	p.check(err)
	p.keepSplit(c1, c2)
	fields := specFields{}
	for last := byte(0); len(payload) > 0; {
		p.require(len(payload) >= 3 && payload[0] > last, "bad field header")
		end := 3 + int(binary.BigEndian.Uint16(payload[1:]))
		p.require(3 < end && end <= len(payload), "bad field length")
		if last = payload[0]; last <= specMismatch || p.certs != nil && last <= specDelegation {
			fields[last] = payload[3:end]
		} else {
			p.skipped = append(p.skipped, last)
		}
		payload = payload[end:]
	}
	return fields
}

// keepSplit saves the keys that come with the last message. In both roles, c1
// is the one from client to server.
func (p *specPeer) keepSplit(c1, c2 *noise.CipherState) {
	if c1 != nil {
		k1, k2 := c1.UnsafeKey(), c2.UnsafeKey()
		p.split = slices.Concat(k1[:], k2[:])
	}
}

func specNames(names ...string) (list []byte) {
	for _, name := range names {
		list = append(append(list, byte(len(name))), name...)
	}
	return list
}

func (p *specPeer) parseNames(list []byte) (names []string) {
	for len(list) > 0 {
		end := 1 + int(list[0])
		p.require(1 < end && end <= len(list) && len(names) < 32, "bad list of protocols")
		names, list = append(names, string(list[1:end])), list[end:]
	}
	return names
}

// Keys and confirmation.

func (p *specPeer) deriveKeys(ss []byte, instance, id, peerID byte) {
	prk := specMust(hkdf.Extract(sha256.New, slices.Concat(p.split, ss), p.hs.ChannelBinding()))
	suv := specMust(hkdf.Expand(sha256.New, prk, "keyaknet v1 suv", 32))
	p.exporter = specMust(hkdf.Expand(sha256.New, prk, "keyaknet v1 exporter", 32))
	p.refusal = specMust(hkdf.Expand(sha256.New, prk, "keyaknet v1 refusal", 16))
	start := func(sender byte) *keyak.Session {
		return specMust(keyak.NewSession(specInstances[instance], suv, []byte{sender}, keyak.WithStartTag(), keyak.WithForget()))
	}
	p.id, p.out, p.peerID, p.in = id, start(id), peerID, start(peerID)
}

func (p *specPeer) verifyStartTag(tag []byte) {
	p.require(subtle.ConstantTimeCompare(tag, p.in.StartTag()) == 1, "forged start tag")
}

func (p *specPeer) export(label string, context []byte, n int) []byte {
	digest := sha256.Sum256(context)
	info := slices.Concat(binary.BigEndian.AppendUint16(nil, uint16(n)), specNames(label), digest[:])
	return specMust(hkdf.Expand(sha256.New, p.exporter, string(info), n))
}

// Records.

func (p *specPeer) writeRecord(typ byte, plaintext []byte) {
	header := binary.BigEndian.AppendUint32(nil, uint32(typ)<<24|uint32(len(plaintext)))
	p.write(header, specMust(p.out.Wrap(nil, plaintext, append([]byte{p.id}, header...))))
}

// readRecord returns a data record's plaintext, or nothing for a close record.
func (p *specPeer) readRecord() []byte {
	header := p.read(4)
	typ, n := header[0], int(binary.BigEndian.Uint32(header)&0xffffff)
	p.require(typ == specData && 1 <= n && n <= specMaxPlaintext || typ == specClose && n == 0, "bad record header")
	plaintext, err := p.in.Unwrap(nil, p.read(n+specTagLen), append([]byte{p.peerID}, header...))
	p.check(err)
	return plaintext
}

// The transport, and failure.

func (p *specPeer) read(n int) []byte {
	b := make([]byte, n)
	_, err := io.ReadFull(p.conn, b)
	p.check(err)
	return b
}

func (p *specPeer) write(parts ...[]byte) {
	_, err := p.conn.Write(slices.Concat(parts...))
	p.check(err)
}

func (p *specPeer) check(err error) {
	p.t.Helper()
	p.require(err == nil, fmt.Sprint(err))
}

func (p *specPeer) require(ok bool, fault string) {
	p.t.Helper()
	if !ok {
		p.t.Fatal(fault)
	}
}

// specMust is for calls that nothing from the other end can make fail.
func specMust[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// The tests.

type specCase struct {
	name           string
	instance       byte             // the only one that the specPeer has
	allowed        []keyak.Instance // those of the Conn; nil means all
	client, server []string         // their protocols
	extra          specFields
	stranger       bool // the server does not accept the client's key
	protocol       string
	err            error
}

func TestPeerWrittenFromTheSpecification(t *testing.T) {
	abc, dcb := []string{"a", "bb", "ccc"}, []string{"d", "ccc", "bb"}
	unknown := specFields{5: []byte("next"), 255: make([]byte, 300)}
	for _, c := range []specCase{
		{name: "no protocols", instance: 1},
		{name: "only the client has protocols", instance: 2, client: abc},
		{name: "only the server has protocols", instance: 3, server: dcb},
		{name: "the server's order decides", instance: 4, client: abc, server: dcb, protocol: "ccc"},
		{name: "unknown fields in every message", instance: 5, extra: unknown},
		{name: "refusal", instance: 2, stranger: true, err: channel.ErrRefused},
		{name: "no common instance", instance: 2, allowed: []keyak.Instance{keyak.Sea}, err: channel.ErrNoCommonInstance},
		{name: "no common protocol", instance: 2, client: abc, server: dcb[:1], err: channel.ErrNoCommonProtocol},
	} {
		for pattern := byte(specIK); pattern <= specXXpsk3; pattern++ {
			for _, role := range []string{"client", "server"} {
				t.Run(c.name+"/"+specPatterns[pattern]+"/"+role, func(t *testing.T) {
					// The bubble fails the test if a goroutine is left behind.
					synctest.Test(t, func(t *testing.T) { specRun(t, c, pattern, role == "client") })
				})
			}
		}
	}
}

// specPair joins a specPeer, as the client or the server, to a Conn.
func specPair(t *testing.T, c specCase, pattern byte, client bool) (*specPeer, *channel.Conn) {
	newKey := func() noise.DHKey { return specMust(noise.DH25519.GenerateKeypair(rand.Reader)) }
	near, far := net.Pipe()
	t.Cleanup(func() { near.Close(); far.Close() })
	key := newKey()
	p := &specPeer{t: t, conn: near, key: newKey(), trusted: key.Public, instances: []byte{c.instance}, extra: c.extra}
	if pattern >= specIKpsk2 {
		p.psk = newKey().Private
	}
	cfg := &channel.Config{
		Key:       specMust(channel.ParsePrivateKey(base64.StdEncoding.AppendEncode(nil, key.Private))),
		Peers:     []channel.PublicKey{specPublic(p.key)},
		PSK:       p.psk,
		Instances: c.allowed,
	}
	if client {
		p.protocols, cfg.NextProtos = c.client, c.server
		if c.stranger {
			p.key = newKey()
		}
		return p, channel.Server(far, cfg)
	}
	p.protocols, cfg.NextProtos = c.server, c.client
	if c.stranger {
		p.trusted = newKey().Public
	}
	if pattern == specXX || pattern == specXXpsk3 { // a client with two server keys uses XX
		cfg.Peers = append(cfg.Peers, specPublic(newKey()))
	}
	return p, channel.Client(far, cfg)
}

func specPublic(key noise.DHKey) channel.PublicKey {
	return specMust(channel.ParsePublicKey(base64.StdEncoding.EncodeToString(key.Public)))
}

func specRun(t *testing.T, c specCase, pattern byte, client bool) {
	p, conn := specPair(t, c, pattern, client)
	defer conn.Close()
	defer p.conn.Close()
	done := make(chan error, 1)
	go func() { done <- conn.Handshake() }()
	var err error
	if client {
		err = p.client(pattern)
	} else {
		err = p.server()
	}
	p.require(errors.Is(err, c.err), fmt.Sprintf("specPeer: %v, want %v", err, c.err))
	if c.err != nil {
		rest, err := io.ReadAll(p.conn)
		p.require(err == nil && len(rest) == 0, fmt.Sprintf("after the failure came %x, %v", rest, err))
	}
	err = <-done
	if untrusted := new(channel.UntrustedPeerError); client && errors.As(err, &untrusted) {
		err = channel.ErrRefused // as the end that refuses reports it
	}
	p.require(errors.Is(err, c.err), fmt.Sprintf("Conn: %v, want %v", err, c.err))
	if c.err != nil {
		return
	}

	s := conn.ConnectionState()
	p.require(s.Peer == specPublic(p.key), "wrong peer")
	p.require(s.Pattern == specPatterns[pattern] && s.Instance == specInstances[c.instance], "wrong pattern or instance")
	p.require(s.NegotiatedProtocol == c.protocol && p.protocol == c.protocol, "wrong protocol")
	for _, n := range []int{1, 32, 8160} {
		got, err := s.ExportKeyingMaterial("label", []byte("context"), n)
		p.check(err)
		p.require(bytes.Equal(got, p.export("label", []byte("context"), n)), "keying material differs")
	}

	// The Conn answers only after our close record, so its direction outlives ours.
	data := make([]byte, 1+specMaxPlaintext)
	rand.Read(data)
	go func() {
		got, err := io.ReadAll(conn)
		if err == nil {
			_, err = conn.Write(got)
		}
		done <- errors.Join(err, conn.Close())
	}()
	p.writeRecord(specData, data[:1])
	p.writeRecord(specData, data[1:])
	p.writeRecord(specClose, nil)
	var echo []byte
	largest := 0
	for record := p.readRecord(); len(record) > 0; record = p.readRecord() {
		echo, largest = append(echo, record...), max(largest, len(record))
	}
	p.check(<-done)
	p.require(bytes.Equal(echo, data), "the echo differs")
	p.require(largest == specMaxPlaintext, fmt.Sprintf("the Conn's largest record has %d bytes", largest))
}
