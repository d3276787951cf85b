package config

import (
	"errors"
	"net/netip"
	"regexp"
	"slices"
	"strings"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/internal/pki"
)

var certNameOption = Option{Key: "cert_name", flag: "peer-name", List: true,
	Usage: "accept the clients whose certificates are from --ca and have this `NAME`, or fit this pattern"}

var (
	dnsPattern = regexp.MustCompile(`^[\w*-]+(\.[\w*-]+)*$`)
	uriPattern = regexp.MustCompile(`^[A-Za-z][A-Za-z0-9+.-]*:[!-~]+$`)
	labelled   = regexp.MustCompile(`(?i)^(DNS:|URI:|IP( Address)?:|/?CN ?=)`) // as openssl prints names
	withPort   = regexp.MustCompile(`^[^:]*:\d+$`)
)

// namePattern refuses what no certificate's name could match.
var namePattern = quoted(func(text string) (string, error) {
	_, notIP := netip.ParseAddr(strings.Trim(text, "[]"))
	switch {
	case notIP == nil:
		return "", errors.New("a certificate's IP address does not count; want one of its DNS or URI names")
	case labelled.MatchString(text):
		return "", errors.New("want one of the certificate's DNS or URI names, with no label such as DNS: before it; a common name does not count")
	case withPort.MatchString(text):
		return "", errors.New("want the name without a port")
	case strings.Contains(text, ","):
		return "", errors.New("want one name; put several in an array, or repeat the flag")
	case !dnsPattern.MatchString(text) && !uriPattern.MatchString(text):
		return "", errors.New("want a DNS name or a URI in ASCII, such as db.example.com, *.example.com or spiffe://example.com/ns/*")
	}
	return pki.Fold(text), pki.CheckPatterns([]string{text})
})

// A ClientID is whom a server's rules and limits apply to. A client with a certificate can make
// any number of keys, so it is known by its name alone.
type ClientID struct {
	Key      channel.PublicKey // zero if there is a CertName
	CertName string            // as [pki.Fold] returns it
}

// Identify returns the client of a finished handshake.
func Identify(state channel.ConnectionState) ClientID {
	if state.PeerName != "" {
		return ClientID{CertName: pki.Fold(state.PeerName)}
	}
	return ClientID{Key: state.Peer}
}

// PeerFor returns the section that holds for id, or nil.
func (s *Server) PeerFor(id ClientID) *Peer {
	if id.CertName == "" {
		return s.Peers[id.Key]
	}
	return s.Named.find(id.CertName)
}

// PeerOf returns the section that would hold for the client of state if it came now, or nil.
func (s *Server) PeerOf(state channel.ConnectionState) *Peer {
	shown := pki.Of(state).Peer
	if p := s.Peers[state.Peer]; p != nil || shown == nil {
		return p
	}
	_, name := pki.Choose(s.PeerNames, shown.Names)
	return s.Named.find(pki.Fold(name))
}

// NumPeers counts the sections.
func (s *Server) NumPeers() int { return len(s.Peers) + s.Named.sections }

// Secure returns the keys and certificates of a server's handshakes. Without an Authority,
// the result needs a VerifyPeer.
func (s *Server) Secure() *channel.Config {
	cfg := &channel.Config{Key: s.Key, OldKeys: s.OldKeys, PSK: s.PSK, Certificate: s.Certificate, Authority: s.Authority(), PeerNames: s.PeerNames}
	if cfg.Authority != nil {
		cfg.Peers = s.keys // so that a key goes before a certificate
	}
	if s.madeKey != nil && s.HasKeyFile() { // sessions may have it, and old_key cannot name it
		cfg.OldKeys = append(slices.Clip(cfg.OldKeys), s.madeKey)
	}
	return cfg
}

// NamedPeers are the sections that have a cert_name. A name that is written out goes before any
// pattern, and otherwise the earlier in the file goes first.
type NamedPeers struct {
	Exact    []string // the names without a *
	patterns []string
	byText   map[string]*Peer
	last     *Peer
	sections int
}

func (n *NamedPeers) add(p *Peer, v value) error {
	text, err := namePattern(v)
	switch other := n.byText[text]; {
	case err != nil || other == p:
		return err
	case other != nil:
		return errors.New(other.Name + " has the same cert_name; remove one, or join their rules")
	case strings.Contains(text, "*"):
		n.patterns = append(n.patterns, text)
	default:
		n.Exact = append(n.Exact, text)
	}
	if n.byText == nil {
		n.byText = make(map[string]*Peer)
	}
	if n.byText[text] = p; n.last != p {
		n.last = p
		n.sections++
	}
	return nil
}

func (n *NamedPeers) inOrder() []string { return slices.Concat(n.Exact, n.patterns) }

func (n *NamedPeers) find(name string) *Peer {
	if p := n.byText[name]; p != nil && !strings.Contains(name, "*") { // a * in a certificate is no pattern
		return p
	}
	if i, _ := pki.Choose(n.patterns, []string{name}); i >= 0 {
		return n.byText[n.patterns[i]]
	}
	return nil
}

func (d *document) checkNamedPeer(t *table) {
	if !t.has(certNameOption.Key) {
		return
	}
	switch at := t.find(certNameOption.Key).at; {
	case t.has("key"):
		d.fault(at, errors.New("a peer has either key or cert_name; to accept both, give each a [[peer]] of its own"))
	case !d.top.has("ca"):
		d.fault(at, errNoAuthority)
	}
}
