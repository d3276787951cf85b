// Package config turns a TOML file and command-line flags into the settings of
// a server or a client. Both pass through one table of options, so a flag and
// its key cannot drift apart. docs/tunnel-reference.md is the reference.
package config

import (
	"errors"
	"io/fs"
	"time"

	"go.uber.org/zap/zapcore"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/outbound"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/policy"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
)

// MaxLimit is the largest value of any limit on connections, links or listeners.
const MaxLimit = 1_000_000

// Common holds what both roles have. Like them, it never changes once in force.
type Common struct {
	Key *channel.PrivateKey // from key, or else made for this process
	PSK []byte
	Certificates

	Admin                endpoint.Addr // zero for none
	Control              endpoint.Addr // a Unix socket; zero for none
	Watch                bool
	ConnectTimeout       time.Duration
	LinkTimeout          time.Duration
	Congestion           socket.Congestion
	ResumeTimeout        time.Duration // zero for keyak-tunnel/1 alone
	ResumeGrace          time.Duration
	RekeyInterval        time.Duration // zero for never
	DrainTimeout         time.Duration
	SocketMode           fs.FileMode // of the Unix sockets that forwards listen on
	ProxyProtocolVersion byte
	LogLevel             zapcore.Level
	LogJSON              bool

	// Warnings are faults that do not stop the program.
	Warnings []string

	// These are for use while loading.
	files   *Files
	ownKeys map[channel.PublicKey]bool // of key and old_key
}

func newCommon(files *Files) Common {
	return Common{files: files, ownKeys: make(map[channel.PublicKey]bool)}
}

// Shared returns c, for code that serves either role.
func (c *Common) Shared() *Common { return c }

// Server holds a server's settings.
type Server struct {
	Common
	Listen    []endpoint.LinkAddr
	WebSocket ServerWebSocket
	OldKeys   []*channel.PrivateKey
	Balancers policy.Networks             // whose connections begin with a PROXY header
	Peers     map[channel.PublicKey]*Peer // those with a key
	Named     NamedPeers                  // those with a cert_name

	// Mistaken maps the key that a client would show, if it used a peer's
	// configured key as its private key, to that peer's name.
	Mistaken map[channel.PublicKey]string

	keys []channel.PublicKey // of Peers
}

// A Peer is a section: whom a server accepts, and what each of them may do.
type Peer struct {
	Name              string
	Key               channel.PublicKey // zero for a section with cert_name
	Allow             policy.Rules
	AllowListen       policy.Rules
	AllowFrom         policy.Networks // the visitors of its reverse forwards; empty for anybody
	SendProxyProtocol policy.Rules
	MaxConnections    int
	MaxLinks          int
	MaxListeners      int
}

// Client holds a client's settings.
type Client struct {
	Common
	Servers           []endpoint.LinkAddr
	WebSocket         ClientWebSocket
	ServerKeys        []channel.PublicKey
	Proxy             *outbound.Proxy // the setting, or nil; see ProxyFor
	Forwards          []endpoint.Forward
	AllowFrom         policy.Networks // the visitors of -L and -D; empty for anybody
	SendProxyProtocol policy.Rules
	MaxConnections    int
	Links             int // zero for as many as help
}

// A Source says where settings come from. A flag replaces its key in the file.
type Source struct {
	File  string              // empty for none
	Flags map[string][]string // by the flag's name
	Files *Files              // the same for each reload; nil if there are none
}

// LoadServer reads a server's settings, and the key files that they name.
func LoadServer(src Source) (*Server, error) {
	doc, err := src.document(serverRole)
	if err != nil {
		return nil, err
	}
	return doc.server()
}

// LoadClient reads a client's settings, and the key files that they name.
func LoadClient(src Source) (*Client, error) {
	doc, err := src.document(clientRole)
	if err != nil {
		return nil, err
	}
	return doc.client()
}

// Load reads a file of either role, to check it for another process. Without an
// error, one result is not nil.
func Load(file string) (*Server, *Client, error) {
	doc, err := readDocument(new(Files), file)
	if err != nil {
		return nil, nil, err
	}
	switch doc.role() {
	case serverRole:
		s, err := doc.server()
		if err == nil {
			s.warnForService(file)
		}
		return s, nil, err
	case clientRole:
		c, err := doc.client()
		if err == nil {
			c.warnForService(file)
		}
		return nil, c, err
	}
	return nil, nil, errors.New(file + `: it needs either "listen", for a server, or "server", for a client`)
}
