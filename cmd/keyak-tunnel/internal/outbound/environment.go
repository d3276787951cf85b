package outbound

import (
	"crypto/x509"
	"fmt"
	"net/url"
	"strings"

	"golang.org/x/net/http/httpproxy"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
)

// FromEnvironment returns the proxy in HTTPS_PROXY, or nil if there is none. Lower case
// serves too, and the scheme may be left out. roots is as for [Parse].
func FromEnvironment(roots *x509.CertPool) (*Proxy, error) {
	text := strings.TrimSpace(httpproxy.FromEnvironment().HTTPSProxy)
	if text == "" {
		return nil, nil
	}
	if !strings.Contains(text, "://") {
		text = "http://" + text
	}
	// Package httpproxy would pass over a faulty value, and so go direct.
	p, err := Parse(text, roots)
	if err != nil {
		return nil, fmt.Errorf("HTTPS_PROXY: %w", err)
	}
	return p, nil
}

// Exempt reports whether server is on loopback or in NO_PROXY, and so is not for the
// proxy of the environment.
func Exempt(server endpoint.Addr) bool {
	cfg := httpproxy.Config{HTTPSProxy: "proxy.invalid", NoProxy: httpproxy.FromEnvironment().NoProxy}
	proxy, _ := cfg.ProxyFunc()(&url.URL{Scheme: "https", Host: server.String()})
	return proxy == nil
}
