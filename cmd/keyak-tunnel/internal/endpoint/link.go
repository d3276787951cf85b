package endpoint

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/url"
	"strings"
)

// A Carrier is what a link travels in. Each value but Direct is a URL's scheme.
type Carrier string

// The carriers.
const (
	Direct Carrier = "" // a TCP or Unix socket, with nothing in between
	WS     Carrier = "ws"
	WSS    Carrier = "wss"
)

// A LinkAddr is where a server takes links: a socket, and for WebSocket the rest
// of a URL.
type LinkAddr struct {
	Addr
	Carrier Carrier
	URLPath string // percent-encoded, and at least "/"
	Query   string // without its "?"
}

// IsWebSocket reports whether a is a ws:// or wss:// URL.
func (a LinkAddr) IsWebSocket() bool { return a.Carrier != Direct }

// String leaves out the query, which may hold a gateway's token.
func (a LinkAddr) String() string {
	if !a.IsWebSocket() {
		return a.Addr.String()
	}
	return string(a.Carrier) + "://" + a.Authority() + a.URLPath
}

// Authority returns the host, and the port unless it is the scheme's own.
func (a LinkAddr) Authority() string {
	hostPort := strings.Replace(a.Addr.String(), "%", "%25", 1) // an IPv6 zone
	return strings.TrimSuffix(hostPort, ":"+a.Carrier.defaultPort())
}

func (c Carrier) defaultPort() string {
	if c == WSS {
		return "443"
	}
	return "80"
}

// IsURL reports whether s is written as a URL rather than as a socket's address.
func IsURL(s string) bool { return !IsPath(s) && strings.Contains(s, "://") }

// ParseServerURL parses ws://HOST[:PORT][/PATH][?QUERY], or the same with wss.
// Its errors quote neither a password nor the query.
func ParseServerURL(s string) (LinkAddr, error) { return parseURL(s, ParseTarget) }

// ParseListenURL is like ParseServerURL, with a host and port as for
// [ParseListen] and no query.
func ParseListenURL(s string) (LinkAddr, error) {
	a, err := parseURL(s, ParseListen)
	if err == nil && a.Query != "" {
		return LinkAddr{}, errors.New("a server matches only the path; remove the ? and what follows it")
	}
	return a, err
}

func parseURL(s string, parseAddr func(string) (Addr, error)) (LinkAddr, error) {
	if strings.ContainsAny(s, " #") {
		return LinkAddr{}, errors.New("in a URL, write a space as %20 and a # as %23")
	}
	u, err := url.Parse(s)
	if err != nil || u.Opaque != "" {
		return LinkAddr{}, errors.New("not a valid URL; want wss://HOST/PATH or ws://HOST:PORT/PATH")
	}
	a := LinkAddr{Carrier: Carrier(u.Scheme), URLPath: cmp.Or(u.EscapedPath(), "/"), Query: u.RawQuery}
	switch {
	case u.Scheme == "http" || u.Scheme == "https":
		return LinkAddr{}, fmt.Errorf("for a link over WebSocket, write ws%s:// in place of %s://", u.Scheme[len("http"):], u.Scheme)
	case a.Carrier != WS && a.Carrier != WSS:
		return LinkAddr{}, errors.New("want HOST:PORT, or a URL that begins with ws:// or wss://")
	case u.User != nil:
		return LinkAddr{}, errors.New(`the URL takes no user or password; give a client header = "Authorization: Basic BASE64"`)
	case strings.Count(u.Host, ":") > 1 && !strings.HasPrefix(u.Host, "["):
		return LinkAddr{}, errBrackets
	}
	if a.Addr, err = parseAddr(net.JoinHostPort(u.Hostname(), cmp.Or(u.Port(), a.Carrier.defaultPort()))); err != nil {
		return LinkAddr{}, err
	}
	return a, nil
}
