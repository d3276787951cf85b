package handshake

import (
	"bytes"
	"crypto/ed25519"
	"crypto/tls"
	"crypto/x509"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/keyaknet/keyaknet/identity"
	"github.com/keyaknet/keyaknet/internal/pki"
	"github.com/keyaknet/keyaknet/internal/testkit/recorded"
	"github.com/keyaknet/keyaknet/internal/testkit/testca"
)

func certifiedEnd(t *testing.T, c recorded.Conversation, self, peer recorded.End) *end {
	e := recordedEnd(t, self, peer)
	e.Peers, e.PeerNames = nil, self.PeerNames
	for _, key := range self.Peers {
		e.Peers = append(e.Peers, PublicKey(key))
	}
	cert := &tls.Certificate{PrivateKey: ed25519.NewKeyFromSeed(self.LeafKey)}
	for _, der := range self.Chain {
		cert.Certificate = append(cert.Certificate, der)
	}
	e.Certificate = identity.New(func() (*tls.Certificate, error) { return cert, nil })
	if len(self.PeerNames) > 0 {
		root, err := x509.ParseCertificate(c.Root)
		check(t, err)
		e.Authority = (&testca.Cert{X509: root}).Authority()
	}
	return e
}

func TestRecordedCertificateConversations(t *testing.T) {
	conversations, err := recorded.LoadCertificates()
	check(t, err)
	for _, want := range conversations {
		synctest.Test(t, func(t *testing.T) {
			time.Sleep(time.Until(time.Unix(want.Time, 0)))
			c, s := certifiedEnd(t, want, want.Client, want.Server), certifiedEnd(t, want, want.Server, want.Client)
			_ = shake(c, s)
			for e, its := range map[*end]recorded.End{c: want.Client, s: want.Server} {
				if outcome(e.err) != its.Outcome || !bytes.Equal(slices.Concat(e.flights...), slices.Concat(its.Flights...)) {
					t.Errorf("%s: the end that should have the outcome %q has %v, and sent %x", want.Name, its.Outcome, e.err, e.flights)
				} else if e.err == nil {
					exported, err := e.result.Exporter.Export("label", []byte("context"), 32)
					if name := pki.Of(e.result).Name; name != its.PeerName || !bytes.Equal(exported, want.Exported) {
						t.Errorf("%s: the peer is %q; exported %x, %v", want.Name, name, exported, err)
					}
				}
			}
		})
	}
}

func TestNoFlightOutgrowsAFrame(t *testing.T) {
	root := testca.Root("root")
	largest := root.Issue("a.test", testca.Names(slices.Repeat([]string{strings.Repeat("a", 48)}, 217)...))
	for _, p := range patterns {
		c, s := ends(p)
		for _, e := range []*end{c, s} {
			e.Certificate, e.NextProtos = largest.Certificate(), slices.Repeat([]string{strings.Repeat("p", maxProtocolName)}, maxProtocols)
		}
		s.Peers, s.Authority, s.PeerNames = nil, root.Authority(), []string{"a.test"}
		if !p.isIK() {
			c.Peers, c.Authority, c.PeerNames = nil, s.Authority, s.PeerNames
		} else {
			if _ = shake(c, s); len(c.flights) > 0 || !strings.Contains(c.err.Error(), "the limit is 16384") {
				t.Errorf("%v: sent %d flights; %v", p, len(c.flights), c.err)
			}
			c.NextProtos = c.NextProtos[:8]
		}
		check(t, shake(c, s))
	}
}
