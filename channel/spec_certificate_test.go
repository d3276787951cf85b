package channel_test

// This file adds "Certificates" of docs/protocol.md to the second peer, for Ed25519 and P-256
// leaves. It too must change only when that page does.

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/flynn/noise"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/internal/testkit/testca"
)

const (
	specRequest, specDelegation = 5, 6           // field types
	specHas, specWants          = 1, 2           // flags
	specP256, specEd25519       = 0x0403, 0x0807 // schemes
	specWrongName               = 7
)

type specCertificates struct {
	chain    [][]byte
	key      ed25519.PrivateKey
	roots    *x509.CertPool
	peerName string
}

type specReason byte

func (n specReason) Error() string { return fmt.Sprint("certificate refused for reason ", byte(n)) }

func (c *specCertificates) flags() []byte {
	if c == nil {
		return nil
	}
	return []byte{specHas | specWants}
}

func (p *specPeer) answerFlags(flags []byte, choice specFields) {
	if p.certs == nil || len(flags) == 0 {
		return
	}
	if flags[0]&specHas != 0 {
		choice[specRequest] = binary.BigEndian.AppendUint64(nil, uint64(time.Now().Unix()))
	}
	choice[specDelegation] = p.delegation('S', flags[0]&specWants != 0)
}

// specSigned takes the first 11 bytes of a delegation as header.
func specSigned(header []byte, role byte, key, leaf []byte) []byte {
	hash := sha256.Sum256(leaf)
	return slices.Concat(bytes.Repeat([]byte{0x20}, 64), []byte("keyaknet v1 delegation\x00"),
		header[:1], []byte{role}, key, header[1:3], hash[:], header[3:11])
}

func (p *specPeer) delegation(role byte, due bool) []byte {
	if p.certs == nil || !due {
		return nil
	}
	field := binary.BigEndian.AppendUint16([]byte{1}, specEd25519)
	field = binary.BigEndian.AppendUint64(field, uint64(time.Now().Unix()+24*60*60))
	signature := ed25519.Sign(p.certs.key, specSigned(field, role, p.key.Public, p.certs.chain[0]))
	for _, part := range append([][]byte{signature}, p.certs.chain...) {
		field = append(binary.BigEndian.AppendUint16(field, uint16(len(part))), part...)
	}
	return field
}

// judge returns 0 or specWrongName. Any other fault fails the test.
func (p *specPeer) judge(field []byte, role byte) (reason byte) {
	p.require(p.certs != nil && len(field) > 11 && field[0] == 1, "no delegation of kind 1")
	var parts [][]byte
	for rest := field[11:]; len(rest) > 0; {
		end := 2 + int(binary.BigEndian.Uint16(rest))
		parts, rest = append(parts, rest[2:end]), rest[end:]
	}
	leaf := specMust(x509.ParseCertificate(parts[1]))
	usage := map[byte]x509.ExtKeyUsage{'C': x509.ExtKeyUsageClientAuth, 'S': x509.ExtKeyUsageServerAuth}[role]
	options := x509.VerifyOptions{Roots: p.certs.roots, Intermediates: x509.NewCertPool(), KeyUsages: []x509.ExtKeyUsage{usage}}
	for _, der := range parts[2:] {
		options.Intermediates.AddCert(specMust(x509.ParseCertificate(der)))
	}
	_, err := leaf.Verify(options)
	p.check(err)
	digest := sha256.Sum256(specSigned(field, role, p.hs.PeerStatic(), parts[1]))
	p.require(binary.BigEndian.Uint16(field[1:]) == specP256 && ecdsa.VerifyASN1(leaf.PublicKey.(*ecdsa.PublicKey), digest[:], parts[0]), "bad signature")
	left := int64(binary.BigEndian.Uint64(field[3:])) - time.Now().Unix()
	p.require(0 <= left && left <= 24*60*60, "bad expiry")
	if !slices.Contains(leaf.DNSNames, p.certs.peerName) {
		return specWrongName
	}
	return 0
}

func (p *specPeer) refusalFor(reason byte) []byte {
	mac := hmac.New(sha256.New, p.exporter)
	mac.Write(append([]byte("keyaknet v1 refusal"), reason))
	return mac.Sum(nil)[:specTagLen]
}

func TestCertificatesWithThePeerFromTheSpecification(t *testing.T) {
	for pattern := byte(specIK); pattern <= specXXpsk3; pattern++ {
		for _, role := range []string{"client", "server"} {
			for _, kind := range []string{"accepted", "refused", "bare"} {
				t.Run(specPatterns[pattern]+"/"+role+"/"+kind, func(t *testing.T) {
					synctest.Test(t, func(t *testing.T) { specRunCertificates(t, pattern, role == "client", kind) })
				})
			}
		}
	}
}

func specRunCertificates(t *testing.T, pattern byte, client bool, kind string) {
	near, far := net.Pipe()
	defer func() { near.Close(); far.Close() }()
	root, ik := testca.Root("root"), pattern == specIK || pattern == specIKpsk2
	issuer, key := root.Intermediate("issuer"), specMust(noise.DH25519.GenerateKeypair(rand.Reader))
	p := &specPeer{t: t, conn: near, key: specMust(noise.DH25519.GenerateKeypair(rand.Reader)), instances: []byte{2}}
	if pattern >= specIKpsk2 {
		p.psk = bytes.Repeat([]byte{7}, 32)
	}
	cfg := &channel.Config{
		Key: specMust(channel.ParsePrivateKey(base64.StdEncoding.AppendEncode(nil, key.Private))), PSK: p.psk,
		Certificate: issuer.Issue("ours.test").Certificate(), Authority: root.Authority(), PeerNames: []string{"spec.test"},
	}
	wantName := "spec.test"
	if kind == "bare" {
		p.trusted, cfg.Peers, wantName = key.Public, []channel.PublicKey{specPublic(p.key)}, ""
	} else {
		leafKey := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
		p.certs = &specCertificates{issuer.Issue("spec.test", testca.WithKey(leafKey)).TLS().Certificate, leafKey, root.Pool(), "ours.test"}
	}
	switch {
	case ik && client:
		p.trusted = key.Public
	case ik:
		cfg.Peers, cfg.Authority, cfg.PeerNames, wantName = []channel.PublicKey{specPublic(p.key)}, nil, nil, ""
	}
	switch {
	case kind == "refused" && client:
		cfg.PeerNames = []string{"other.test"}
	case kind == "refused":
		p.certs.peerName = "other.test"
	}

	conn, shake := channel.Client(far, cfg), p.server
	if client {
		conn, shake = channel.Server(far, cfg), func() error { return p.client(pattern) }
	}
	done := make(chan error, 1)
	go func() { done <- conn.Handshake() }()
	specErr, err := shake(), <-done
	defer func() { _ = conn.Reset() }()
	if kind == "refused" {
		p.require(errors.Is(specErr, specReason(specWrongName)) && err != nil && (client || errors.Is(err, channel.ErrRefused)), fmt.Sprint(specErr, err))
		return
	}
	p.check(errors.Join(specErr, err))
	p.require(conn.ConnectionState().PeerName == wantName, "wrong name")

	// A peer without certificates gets nothing new, beyond a client's first message.
	var skipped []byte
	if kind == "bare" && !client {
		if skipped = []byte{specRequest}; ik {
			skipped = append(skipped, specDelegation)
		}
	}
	p.require(bytes.Equal(p.skipped, skipped), fmt.Sprintf("it skipped the fields %d", p.skipped))
}
