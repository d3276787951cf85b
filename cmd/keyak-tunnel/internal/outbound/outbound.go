// Package outbound reaches a server through an HTTP CONNECT or SOCKS5 proxy.
// The proxy always gets the server's name, never an address resolved here.
package outbound

import (
	"bufio"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"

	"golang.org/x/net/proxy"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
)

const maxResponse = 16 << 10

// A Proxy is a parsed proxy URL.
type Proxy struct {
	socks bool
	addr  endpoint.Addr
	auth  *proxy.Auth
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
	if !stop() {
		err = ctx.Err()
	}
	if err != nil {
		conn.Close()
		return nil, fmt.Errorf("proxy %v: %w", p, err)
	}
	return conn, nil
}

// dialled hands an open connection to package proxy.
type dialled struct{ conn net.Conn }

func (d dialled) Dial(_, _ string) (net.Conn, error) { return d.conn, nil }

func (p *Proxy) connectSOCKS(conn net.Conn, server endpoint.Addr) error {
	d, err := proxy.SOCKS5("tcp", p.addr.String(), p.auth, dialled{conn})
	if err == nil {
		_, err = d.Dial("tcp", server.String())
	}
	return err
}

func (p *Proxy) connectHTTP(conn io.ReadWriter, server endpoint.Addr) error {
	req := &http.Request{
		Method: http.MethodConnect,
		URL:    &url.URL{Opaque: server.String()},
		Host:   server.String(),
		Header: http.Header{"User-Agent": {"keyak-tunnel"}},
	}
	if p.auth != nil {
		req.Header.Set("Proxy-Authorization", "Basic "+base64.StdEncoding.EncodeToString([]byte(p.auth.User+":"+p.auth.Password)))
	}
	if err := req.Write(conn); err != nil {
		return err
	}
	r := bufio.NewReader(io.LimitReader(conn, maxResponse))
	resp, err := http.ReadResponse(r, req) //nolint:bodyclose // the body is the tunnel
	if err != nil {
		return fmt.Errorf("no HTTP answer to CONNECT: %.200q", err.Error())
	}
	switch code := resp.StatusCode; {
	case code == http.StatusProxyAuthRequired:
		return errors.New("407 Proxy Authentication Required: put a valid USER:PASSWORD@ in the proxy URL")
	case code/100 != 2:
		return fmt.Errorf("CONNECT to %v was answered with %d %s", server, code, http.StatusText(code))
	case r.Buffered() > 0:
		return fmt.Errorf("%v spoke first, which a keyak-tunnel server never does", server)
	}
	return nil
}
