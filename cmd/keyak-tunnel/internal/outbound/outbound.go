// Package outbound reaches a server through a SOCKS5 proxy, or an HTTP CONNECT proxy
// with or without TLS. The proxy always gets the server's name, never an address
// resolved here.
package outbound

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/url"
	"regexp"
	"strings"
	"sync"
	"time"

	"golang.org/x/net/proxy"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
	"github.com/keyaknet/keyaknet/internal/route"
)

// passwordPause is how long a rejected password is not sent again. Proxies lock
// an account after a few wrong tries in a short time.
const passwordPause = 5 * time.Minute

const passwordAdvice = "put a valid USER:PASSWORD@ in the proxy URL"

var errPassword = errors.New("the user and password were rejected")

// A Proxy is a parsed proxy URL. It remembers that its password was rejected, so
// parsing the URL again, as a reload does, allows a new try.
type Proxy struct {
	scheme string // a key of defaultPorts
	addr   endpoint.Addr
	auth   *proxy.Auth
	roots  *x509.CertPool // for https; nil means the system's

	mu        sync.Mutex // guards the rest
	rejection error      // the answer to Dial until retryAt
	retryAt   time.Time
}

var defaultPorts = map[string]string{"http": "80", "https": "443", "socks5": "1080"}

// Parse parses http://, https://, socks5:// or socks5h://[USER:PASSWORD@]HOST[:PORT].
// An https proxy's certificate must come from roots, or from the system's if that is
// nil. The errors quote nothing, because any part may be a misplaced password.
func Parse(text string, roots *x509.CertPool) (*Proxy, error) {
	errForm := errors.New("want http://HOST:PORT, https://HOST:PORT or socks5://HOST:PORT, with an optional percent-encoded USER:PASSWORD@ before the host")
	u, err := url.Parse(text)
	if err != nil || strings.Trim(u.Path, "/") != "" || strings.ContainsAny(text, "?#") {
		return nil, errForm
	}
	p := &Proxy{scheme: u.Scheme, roots: roots}
	if p.scheme == "socks5h" {
		p.scheme = "socks5"
	}
	port, known := defaultPorts[p.scheme]
	if p.addr, err = endpoint.ParseTarget(net.JoinHostPort(u.Hostname(), cmp.Or(u.Port(), port))); err != nil || !known {
		return nil, errForm
	}
	if u.User != nil {
		password, _ := u.User.Password()
		p.auth = &proxy.Auth{User: u.User.Username(), Password: password}
	}
	return p, nil
}

// String returns the URL without its credentials.
func (p *Proxy) String() string { return p.scheme + "://" + p.addr.String() }

// Dial connects to server through the proxy. It returns the bare socket, unless the
// proxy is reached by TLS.
func (p *Proxy) Dial(ctx context.Context, network socket.Network, server endpoint.Addr) (net.Conn, error) {
	if err := p.recentRejection(); err != nil {
		return nil, err
	}
	conn, err := socket.DialLink(ctx, network, p.addr)
	if err != nil {
		return nil, fmt.Errorf("proxy %v: %w", p, err)
	}
	stop := context.AfterFunc(ctx, func() { conn.Close() })
	tunnel, err := p.connect(conn, server)
	if !stop() && !errors.Is(err, errPassword) {
		err = ctx.Err()
	}
	if err == nil {
		return tunnel, nil
	}
	conn.Close()
	err = fmt.Errorf("proxy %v: %w", p, err)
	if errors.Is(err, errPassword) {
		p.mu.Lock()
		defer p.mu.Unlock()
		err = fmt.Errorf("%w (a running client tries them again after %v, or a reload)", err, passwordPause)
		p.rejection, p.retryAt = err, time.Now().Add(passwordPause)
	}
	return nil, err
}

func (p *Proxy) connect(conn net.Conn, server endpoint.Addr) (net.Conn, error) {
	switch p.scheme {
	case "socks5":
		return conn, p.connectSOCKS(conn, server)
	case "http":
		return conn, p.connectHTTP(conn, server)
	}
	secure := tls.Client(conn, &tls.Config{ServerName: p.addr.Host, RootCAs: p.roots})
	err := secure.Handshake()
	if _, notTLS := errors.AsType[tls.RecordHeaderError](err); notTLS {
		return nil, route.NoServer(errors.New("it does not speak TLS; most proxies need http://, even for a wss:// server"))
	}
	if fault := socket.CertificateFault(err); fault != nil {
		return nil, route.NoServer(fault)
	}
	if err != nil {
		return nil, fmt.Errorf("TLS handshake: %w", err)
	}
	return socket.TLSConn{Conn: secure}, p.connectHTTP(secure, server)
}

func (p *Proxy) recentRejection() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if time.Now().Before(p.retryAt) {
		return p.rejection
	}
	return nil
}

// dialled hands an open connection to package proxy.
type dialled struct{ conn net.Conn }

func (d dialled) Dial(_, _ string) (net.Conn, error) { return d.conn, nil }

func (p *Proxy) connectSOCKS(conn net.Conn, server endpoint.Addr) error {
	d, err := proxy.SOCKS5("tcp", p.addr.String(), p.auth, dialled{conn})
	if err == nil {
		_, err = d.Dial("tcp", server.String())
	}
	// Package proxy has no values for these errors.
	switch text := fmt.Sprint(err); {
	case strings.HasSuffix(text, "username/password authentication failed"):
		return route.NoServer(fmt.Errorf("SOCKS5 authentication failed: %w; %s", errPassword, passwordAdvice))
	case socksSaysNothing.MatchString(text):
		return route.NoServer(err)
	}
	return err
}

// socksSaysNothing matches the answers that do not come from having reached the server's host.
var socksSaysNothing = regexp.MustCompile(`unreachable$|TTL expired$|by ruleset$|unexpected protocol version`)
