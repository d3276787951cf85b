// Package outbound reaches a server through an HTTP CONNECT or SOCKS5 proxy.
// The proxy always gets the server's name, never an address resolved here.
package outbound

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/url"
	"strings"
	"sync"
	"time"

	"golang.org/x/net/proxy"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
)

// passwordPause is how long a rejected password is not sent again. Proxies lock
// an account after a few wrong tries in a short time.
const passwordPause = 5 * time.Minute

const passwordAdvice = "put a valid USER:PASSWORD@ in the proxy URL"

var errPassword = errors.New("the user and password were rejected")

// A Proxy is a parsed proxy URL. It remembers that its password was rejected, so
// parsing the URL again, as a reload does, allows a new try.
type Proxy struct {
	socks bool
	addr  endpoint.Addr
	auth  *proxy.Auth

	mu        sync.Mutex // guards the rest
	rejection error      // the answer to Dial until retryAt
	retryAt   time.Time
}

// Parse parses http://, socks5:// or socks5h://[USER:PASSWORD@]HOST[:PORT].
// Its errors quote nothing, because any part may be a misplaced password.
func Parse(text string) (*Proxy, error) {
	errForm := errors.New("want http://HOST:PORT or socks5://HOST:PORT, with an optional percent-encoded USER:PASSWORD@ before the host")
	u, err := url.Parse(text)
	if err != nil || strings.Trim(u.Path, "/") != "" || strings.ContainsAny(text, "?#") {
		return nil, errForm
	}
	p := &Proxy{socks: u.Scheme == "socks5" || u.Scheme == "socks5h"}
	port := u.Port()
	switch {
	case !p.socks && u.Scheme != "http":
		return nil, errForm
	case port == "" && p.socks:
		port = "1080"
	case port == "":
		port = "80"
	}
	if p.addr, err = endpoint.ParseTarget(net.JoinHostPort(u.Hostname(), port)); err != nil {
		return nil, errForm
	}
	if u.User != nil {
		password, _ := u.User.Password()
		p.auth = &proxy.Auth{User: u.User.Username(), Password: password}
	}
	return p, nil
}

// String returns the URL without its credentials.
func (p *Proxy) String() string {
	if p.socks {
		return "socks5://" + p.addr.String()
	}
	return "http://" + p.addr.String()
}

// Dial connects to server through the proxy. It returns the bare socket.
func (p *Proxy) Dial(ctx context.Context, network socket.Network, server endpoint.Addr) (net.Conn, error) {
	if err := p.recentRejection(); err != nil {
		return nil, err
	}
	conn, err := network.Dial(ctx, p.addr, socket.Plain)
	if err != nil {
		return nil, fmt.Errorf("proxy %v: %w", p, err)
	}
	stop := context.AfterFunc(ctx, func() { conn.Close() })
	if p.socks {
		err = p.connectSOCKS(conn, server)
	} else {
		err = p.connectHTTP(conn, server)
	}
	if !stop() && !errors.Is(err, errPassword) {
		err = ctx.Err()
	}
	if err == nil {
		return conn, nil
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
	// Package proxy has no value for this error.
	if err != nil && strings.HasSuffix(err.Error(), "username/password authentication failed") {
		return fmt.Errorf("SOCKS5 authentication failed: %w; %s", errPassword, passwordAdvice)
	}
	return err
}
