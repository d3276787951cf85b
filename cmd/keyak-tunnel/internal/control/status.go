package control

import (
	"cmp"
	"slices"
	"time"
)

// formatVersion changes only if a field is removed or changes its meaning.
const formatVersion = 1

// Status is what a process says of itself. Its JSON form is public: docs/control.md
// describes each field, and fields may only be added.
type Status struct {
	Format  int      `json:"format"`
	Role    string   `json:"role"`
	Version string   `json:"version"`
	Key     string   `json:"key"`
	Uptime  Seconds  `json:"uptime"`
	Ready   bool     `json:"ready"`
	Problem string   `json:"problem,omitempty"`
	Listen  []string `json:"listen,omitempty"`

	ReloadError  string        `json:"reload_error,omitempty"`
	Certificates []Certificate `json:"certificates,omitempty"`

	Peers       []Peer       `json:"peers"`
	Links       []Link       `json:"links"`
	Forwards    []Forward    `json:"forwards"`
	Connections []Connection `json:"connections"`
}

// A Certificate is the process's own, or a root that it trusts.
type Certificate struct {
	Setting string    `json:"setting"`
	Name    string    `json:"name"`
	Expires time.Time `json:"expires"`
	Problem string    `json:"problem,omitempty"`
}

// A Peer is one of a server's clients, or one of a client's servers.
type Peer struct {
	Name    string `json:"name"`
	Key     string `json:"key,omitempty"`
	Section string `json:"section,omitempty"`
}

// A Link is a session with a peer.
type Link struct {
	Peer       string  `json:"peer"`
	Address    string  `json:"address"`
	Carrier    string  `json:"carrier"`
	Congestion string  `json:"congestion,omitempty"`
	Protocol   string  `json:"protocol"`
	Version    string  `json:"version,omitempty"`
	State      string  `json:"state"`
	Age        Seconds `json:"age"`
	Away       Seconds `json:"away,omitempty"`
	RoundTrip  Seconds `json:"round_trip,omitempty"`

	CertName    string    `json:"cert_name,omitempty"`
	CertExpires time.Time `json:"cert_expires,omitzero"`

	Bytes
}

// The states of a link.
const (
	LinkUp       = "up"
	LinkAway     = "away"
	LinkDraining = "draining"
)

// A Forward is an address at which visitors arrive.
type Forward struct {
	Peer    string `json:"peer,omitempty"`
	Mode    string `json:"mode"`
	Network string `json:"network"`
	Listen  string `json:"listen"`
	Target  string `json:"target,omitempty"`
	Open    bool   `json:"open"`
	Problem string `json:"problem,omitempty"`
}

// A Connection is a forwarded connection or UDP flow that is open. A SOCKS
// association is one too, with neither peer nor target.
type Connection struct {
	Peer    string  `json:"peer,omitempty"`
	Mode    string  `json:"mode"`
	Network string  `json:"network"`
	From    string  `json:"from,omitempty"`
	Listen  string  `json:"listen,omitempty"`
	Target  string  `json:"target,omitempty"`
	Dialled string  `json:"dialled,omitempty"`
	Age     Seconds `json:"age"`
	Bytes
}

// The networks of a forward or a connection.
const (
	TCP = "tcp" // or a Unix socket
	UDP = "udp"
)

// Bytes counts what went into the tunnel, and what came out of it.
type Bytes struct {
	Sent     int64 `json:"sent"`
	Received int64 `json:"received"`
}

func (b Bytes) total() int64 { return b.Sent + b.Received }

func (b *Bytes) add(more Bytes) {
	b.Sent += more.Sent
	b.Received += more.Received
}

// Seconds is a length of time.
type Seconds float64

// InSeconds returns d to the microsecond.
func InSeconds(d time.Duration) Seconds { return Seconds(d.Microseconds()) / 1e6 }

// Since returns the time that has passed since t.
func Since(t time.Time) Seconds { return InSeconds(time.Since(t)) }

// findPeer returns the peer that has the given name or key.
func (s *Status) findPeer(nameOrKey string) (Peer, bool) {
	i := slices.IndexFunc(s.Peers, func(p Peer) bool { return p.Name == nameOrKey || p.Key == nameOrKey })
	if i < 0 {
		return Peer{}, false
	}
	return s.Peers[i], true
}

// keepOnly removes all that belongs to other peers than the one with name.
func (s *Status) keepOnly(name string) {
	s.Peers = slices.DeleteFunc(s.Peers, func(p Peer) bool { return p.Name != name })
	s.Links = slices.DeleteFunc(s.Links, func(l Link) bool { return l.Peer != name })
	s.Forwards = slices.DeleteFunc(s.Forwards, func(f Forward) bool { return f.Peer != name && f.Peer != "" })
	s.Connections = slices.DeleteFunc(s.Connections, func(c Connection) bool { return c.Peer != name })
}

// normalize gives s the order, and the empty lists, that the JSON form promises.
func (s *Status) normalize() {
	s.Format = formatVersion
	s.Peers = sorted(s.Peers, func(a, b Peer) int { return cmp.Compare(a.Name, b.Name) })
	s.Links = sorted(s.Links, func(a, b Link) int { return cmp.Or(cmp.Compare(a.Peer, b.Peer), cmp.Compare(b.Age, a.Age)) })
	s.Forwards = sorted(s.Forwards, func(a, b Forward) int {
		return cmp.Or(cmp.Compare(a.Listen, b.Listen), cmp.Compare(a.Network, b.Network), cmp.Compare(a.Peer, b.Peer))
	})
	s.Connections = sorted(s.Connections, func(a, b Connection) int { return cmp.Or(cmp.Compare(a.Peer, b.Peer), cmp.Compare(b.Age, a.Age)) })
}

func sorted[T any](list []T, compare func(a, b T) int) []T {
	if list == nil {
		return []T{}
	}
	slices.SortFunc(list, compare)
	return list
}
