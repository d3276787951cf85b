package config

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"slices"
	"strings"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/outbound"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/policy"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/ws"
)

// ServerWebSocket holds the settings of a server's ws:// and wss:// addresses.
type ServerWebSocket struct {
	Certificate    *tls.Certificate // not nil if there is a wss:// address
	TrustedProxies policy.Networks  // whose X-Forwarded-For is believed

	chain []*x509.Certificate
}

// ClientWebSocket holds the settings for a client's ws:// and wss:// servers.
type ClientWebSocket struct {
	ws.ClientConfig

	authorities []*x509.Certificate // from tls_ca
	proxy       *outbound.Proxy     // from the environment; nil for none
}

// linkAddr parses a URL or else a socket's address. A URL may hold a token, so its
// errors do not repeat it, even if its scheme is missing or mistyped.
func linkAddr(parseURL func(string) (endpoint.LinkAddr, error), parse func(string) (endpoint.Addr, error)) func(value) (endpoint.LinkAddr, error) {
	return func(v value) (endpoint.LinkAddr, error) {
		if endpoint.IsURL(v.text) || !endpoint.IsPath(v.text) && strings.ContainsAny(v.text, "?@") {
			return parseURL(v.text)
		}
		addr, err := v.addr(parse)
		if err != nil && !endpoint.IsPath(v.text) && strings.Contains(v.text, "/") && !looksLikeKey(v.text) {
			err = errors.New("want HOST:PORT, which is TCP, or a whole URL such as wss://HOST/PATH, or a socket path that begins with / or ./")
		}
		return endpoint.LinkAddr{Addr: addr}, err
	}
}

func (s *Server) webSocketBindings() []binding {
	w := &s.WebSocket
	return []binding{
		{Option{Key: "tls_cert", Usage: "`FILE` with the certificate for wss:// addresses, and its chain"},
			into(&w.chain, s.certificates)},
		{Option{Key: "tls_key", Usage: "`FILE` with the private key of --tls-cert"},
			func(v value) (err error) {
				if w.chain != nil { // if not, tls_cert has the fault
					w.Certificate, err = s.keyPair(w.chain, v)
				}
				return err
			}},
		{Option{Key: "trusted_proxies", List: true, Usage: "believe the X-Forwarded-For of the web proxies in `CIDR`"},
			onto(&w.TrustedProxies, quoted(policy.ParseSenders))},
	}
}

func (d *document) checkWebSocketServer(s *Server) {
	cert := d.top.find("tls_cert")
	secure := slices.ContainsFunc(s.Listen, func(a endpoint.LinkAddr) bool { return a.Carrier == endpoint.WSS })
	switch {
	case !d.checkPair("tls_cert", "tls_key"):
	case secure && cert == nil:
		d.fault(d.top.find("listen").at, errors.New("wss:// needs tls_cert and tls_key; behind a web proxy that has the certificate, write ws://"))
	case !secure && cert != nil:
		s.warn("tls_cert has no effect, since no listen address begins with wss://")
	}
	if len(s.WebSocket.TrustedProxies) > 0 && !slices.ContainsFunc(s.Listen, endpoint.LinkAddr.IsWebSocket) {
		s.warn("trusted_proxies has no effect, since no listen address is a URL; for a TCP balancer, use accept_proxy_protocol")
	}
}

// webSocketBindings come before proxy, which needs tls_ca.
func (c *Client) webSocketBindings() []binding {
	w := &c.WebSocket
	return []binding{
		{Option{Key: "tls_ca", Usage: "`FILE` with the CAs to trust for wss:// servers, in place of the system's"},
			func(v value) (err error) {
				w.authorities, err = c.certificates(v)
				w.Roots = withCertificates(x509.NewCertPool(), w.authorities)
				return err
			}},
		{Option{Key: "header", List: true, Usage: "send `'NAME: VALUE'` to ws:// and wss:// servers, as for an access gateway"},
			onto(&w.Headers, func(v value) (ws.Header, error) { return ws.ParseHeader(v.text) })},
	}
}

func withCertificates(pool *x509.CertPool, certs []*x509.Certificate) *x509.CertPool {
	for _, cert := range certs {
		pool.AddCert(cert)
	}
	return pool
}

// proxyRoots returns the CAs for an https:// proxy. Those of tls_ca join the
// system's, since they may be meant for the server alone.
func (w *ClientWebSocket) proxyRoots() *x509.CertPool {
	if w.authorities == nil {
		return nil
	}
	system, err := x509.SystemCertPool()
	if err != nil {
		return w.Roots
	}
	return withCertificates(system, w.authorities)
}

func (d *document) checkWebSocketClient(c *Client) {
	w := &c.WebSocket
	if c.Proxy == nil && slices.ContainsFunc(c.Servers, usesEnvironment) {
		var err error
		w.proxy, err = outbound.FromEnvironment(w.proxyRoots())
		d.fault("the environment", err)
	}
	if len(w.Headers) == 0 {
		return
	}
	if !slices.ContainsFunc(c.Servers, endpoint.LinkAddr.IsWebSocket) {
		c.warn("header has no effect, since no server is a URL")
	}
	for _, server := range c.Servers {
		if server.Carrier == endpoint.WS && !server.Primary().IP().IsLoopback() {
			c.warn("header goes to %v unencrypted; if it holds a secret, use wss://", server)
		}
	}
}

func usesEnvironment(server endpoint.LinkAddr) bool {
	return server.IsWebSocket() && !outbound.Exempt(server.Addr)
}

// ProxyFor returns the proxy through which to reach server, or nil for none.
func (c *Client) ProxyFor(server endpoint.LinkAddr) *outbound.Proxy {
	if c.WebSocket.proxy != nil && usesEnvironment(server) {
		return c.WebSocket.proxy
	}
	return c.Proxy
}
