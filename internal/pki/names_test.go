package pki

import (
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"slices"
	"strings"
	"testing"

	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

func TestMatch(t *testing.T) {
	for pattern, names := range map[string]struct{ match, miss []string }{
		"*": {[]string{"a", "a.b", "spiffe://a/b", "Anna's laptop"}, []string{""}},
		"":  {nil, []string{"", "a"}},
		"api.example.com": {[]string{"api.example.com", "API.Example.com"}, []string{
			"api.example.com.", "api.example.co", "api.example.com.evil.org", "xapi.example.com", "x.api.example.com", "example.com",
			"*.example.com", "*", "api-example.com", "spiffe://api.example.com", "api.example.com/", "api.example.com:443",
		}},
		"k.test": {nil, []string{"\u212a.test"}},
		"*.example.com": {[]string{"a.example.com", "A_1.EXAMPLE.com", "*.example.com"}, []string{
			"example.com", ".example.com", "a.b.example.com", "aexample.com", "a.example.com.org",
			"spiffe://a.example.com", "mailto:x@a.example.com", "urn:a.example.com", "evil/a.example.com", "a,b.example.com",
		}},
		"db.*.svc": {[]string{"db.prod.svc"}, []string{"db.svc", "db..svc", "db.a.b.svc", "web.prod.svc"}},
		"spiffe://example.com/web": {[]string{"spiffe://example.com/web", "SPIFFE://Example.com/web"}, []string{
			"spiffe://example.com/Web", "spiffe://example.com/web/", "spiffe://example.com/web/x", "spiffe://example.com/web2",
			"spiffe://example.com//web", "spiffe://example.com/%77eb", "spiffe://example.com/web?x", "spiffe://example.com/web#x",
			"spiffe://example.com/*", "spiffe://example.com:1/web", "spiffe://x@example.com/web", "https://example.com/web", "example.com/web",
		}},
		"spiffe://example.com/ns/*/sa/*": {[]string{"spiffe://example.com/ns/prod/sa/web-1.x"}, []string{
			"spiffe://example.com/ns/prod/sa", "spiffe://example.com/ns/prod/sa/", "spiffe://example.com/ns//sa/web", "spiffe://example.com/ns/a/b/sa/web",
			"spiffe://example.com/ns/prod/sa/web/x", "spiffe://example.com/ns/../sa/web", "spiffe://example.com/ns/./sa/web",
			"spiffe://example.com/ns/a%2Fb/sa/web", "spiffe://example.com/ns/a?/sa/web", "spiffe://example.com/ns/a#/sa/web",
			"spiffe://example.com.evil.org/ns/prod/sa/web",
		}},
		"spiffe://*.example.com/web": {[]string{"spiffe://eu.example.com/web"}, []string{
			"spiffe://evil@eu.example.com/web", "spiffe://evil?.example.com/web", "spiffe://evil#.example.com/web", "spiffe://evil/.example.com/web",
		}},
		"urn:uuid:1":           {[]string{"urn:uuid:1", "URN:uuid:1"}, []string{"urn:uuid:12"}},
		"urn:user:eu.anna":     {nil, []string{"urn:user:eu.Anna", "urn:User:eu.anna"}},
		"ssh://anna@host.test": {[]string{"ssh://anna@Host.test"}, []string{"ssh://Anna@host.test"}},
	} {
		for _, name := range slices.Concat(names.match, names.miss) {
			if got := Match(pattern, name); got != slices.Contains(names.match, name) {
				t.Errorf("Match(%q, %q) is %v", pattern, name, got)
			}
		}
	}
}

func TestPatternsThatWouldMislead(t *testing.T) {
	for _, pattern := range []string{"", " a", "web-*.test", "**", "*a", "spiffe://a/b*", "spiffe://a/**", "*://a/b", "a/*", "urn:*"} {
		if CheckPatterns([]string{"a", pattern}) == nil {
			t.Errorf("%q passes", pattern)
		}
	}
}

func TestNamesKeepsDNSAndURIApart(t *testing.T) {
	cert := &x509.Certificate{
		DNSNames:       []string{"B.test", "a.test", "b.test", "spiffe://test/admin", "a b", "x\n.test", "", "dot.test.", strings.Repeat("a.", 127) + "a"},
		EmailAddresses: []string{"admin@test"},
	}
	var uris []asn1.RawValue
	for _, uri := range []string{"admin.test", "SPIFFE://Test/Web", "urn:\x1b[2J"} {
		uris = append(uris, asn1.RawValue{Class: asn1.ClassContextSpecific, Tag: 6, Bytes: []byte(uri)})
	}
	uris = append(uris, asn1.RawValue{Class: asn1.ClassContextSpecific, Tag: 6, IsCompound: true, Bytes: []byte("urn:admin")})
	cert.Extensions = []pkix.Extension{{Id: oidAltNames, Value: testnet.Must(asn1.Marshal(uris))}}
	cert.Subject.CommonName = "admin.test"
	if got, want := Names(cert), []string{"a.test", "b.test", "spiffe://test/Web"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func FuzzMatch(f *testing.F) {
	f.Add("spiffe://*.test/ns/*", "spiffe://a.test/ns/b")
	f.Add("*.test", "A.test")
	f.Fuzz(func(t *testing.T, pattern, name string) {
		if CheckPatterns([]string{pattern}) != nil || pattern == "*" || !Match(pattern, name) {
			return
		}
		for _, delimiter := range []string{"/", "://", "?", "#", "%"} {
			if strings.Count(pattern, delimiter) != strings.Count(name, delimiter) {
				t.Errorf("a * in %q has taken a %s of %q", pattern, delimiter, name)
			}
		}
		if !strings.Contains(pattern, "*") && !strings.EqualFold(pattern, name) {
			t.Errorf("%q matches %q", pattern, name)
		}
	})
}
