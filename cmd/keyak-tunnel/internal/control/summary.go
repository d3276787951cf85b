package control

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// Summary returns s as tables for a terminal. Its length has a bound, and the rows
// that matter most come first: what has gone wrong, and then what is busy.
func (s *Status) Summary() string {
	out := new(strings.Builder)
	s.writeHeading(out)
	writeCertificates(out, s.Certificates)
	s.writePeers(out)
	s.writeLinks(out)
	s.writeForwards(out)
	if len(s.Connections) > maxRows {
		s.writeTargets(out)
	}
	s.writeConnections(out)
	return out.String()
}

func (s *Status) writeHeading(out *strings.Builder) {
	line := func(text string) { out.WriteString(clip(escape(text), maxLineWidth) + "\n") }
	line(fmt.Sprintf("keyak-tunnel %s %s, running for %s", s.Role, s.Version, formatAge(s.Uptime)))
	if len(s.Listen) > 0 {
		line("listening on " + strings.Join(s.Listen, ", "))
	}
	if s.Ready {
		line(fmt.Sprintf("ready, with %s and %s", count(len(s.Links), "link"), count(len(s.Connections), "connection")))
	} else {
		line("NOT READY: " + strings.ReplaceAll(s.Problem, "\n", "; "))
	}
	if s.ReloadError != "" {
		line("THE LAST RELOAD FAILED: " + strings.ReplaceAll(s.ReloadError, "\n", "; "))
	}
	var previous string // each root has the same
	for _, c := range s.Certificates {
		if c.Problem != "" && c.Problem != previous {
			line(fmt.Sprintf("THE NEW %s IS NOT IN USE: %s", c.Setting, strings.ReplaceAll(c.Problem, "\n", "; ")))
		}
		previous = c.Problem
	}
}

func writeCertificates(out *strings.Builder, certs []Certificate) {
	certs = slices.SortedStableFunc(slices.Values(certs), func(a, b Certificate) int { return a.Expires.Compare(b.Expires) })
	writeTable(out, "certificate", certs, []column[Certificate]{
		{heading: "SETTING", cell: func(c Certificate) string { return c.Setting }},
		{heading: "CERTIFICATE", wide: true, cell: func(c Certificate) string { return c.Name }},
		{heading: "EXPIRES", cell: func(c Certificate) string { return FormatExpiry(c.Expires) }},
	})
}

// A tally sums up the connections of a peer, or those to one of its targets.
type tally struct {
	peer, target    string
	section         string
	up, away, conns int
	Bytes
}

func (t *tally) links() string {
	switch {
	case t.up+t.away == 0:
		return "none"
	case t.away == 0:
		return fmt.Sprintf("%d up", t.up)
	case t.up == 0:
		return fmt.Sprintf("%d away", t.away)
	}
	return fmt.Sprintf("%d up, %d away", t.up, t.away)
}

// tallies keeps them in the order of their first use.
type tallies struct {
	list  []*tally
	index map[[2]string]*tally
}

func (ts *tallies) of(peer, target string) *tally {
	key := [2]string{peer, target}
	if ts.index[key] == nil {
		if ts.index == nil {
			ts.index = make(map[[2]string]*tally)
		}
		ts.index[key] = &tally{peer: peer, target: target}
		ts.list = append(ts.list, ts.index[key])
	}
	return ts.index[key]
}

func (s *Status) writePeers(out *strings.Builder) {
	var peers tallies
	for _, p := range s.Peers {
		peers.of(p.Name, "").section = p.Section
	}
	for _, l := range s.Links {
		if t := peers.of(l.Peer, ""); l.State == LinkAway {
			t.away++
		} else {
			t.up++
		}
	}
	for _, c := range s.Connections {
		if c.Peer != "" {
			peers.of(c.Peer, "").conns++
		}
	}
	slices.SortStableFunc(peers.list, func(a, b *tally) int {
		return cmp.Or(first(a.away > 0, b.away > 0), b.conns-a.conns, first(a.up > 0, b.up > 0))
	})
	isCertified := func(t *tally) bool { return t.section != "" } // such names differ at their ends
	writeTable(out, "peer", peers.list, []column[*tally]{
		{heading: "PEER", wide: slices.ContainsFunc(peers.list, isCertified), cell: func(t *tally) string { return t.peer }},
		{heading: "SECTION", cell: func(t *tally) string { return t.section }},
		{heading: "LINKS", cell: (*tally).links},
		{heading: "CONNECTIONS", cell: func(t *tally) string { return strconv.Itoa(t.conns) }, right: true},
	})
}

func (s *Status) writeLinks(out *strings.Builder) {
	links := slices.SortedStableFunc(slices.Values(s.Links), func(a, b Link) int {
		return cmp.Or(first(a.State != LinkUp, b.State != LinkUp), cmp.Compare(b.total(), a.total()))
	})
	writeTable(out, "link", links, append([]column[Link]{
		{heading: "PEER", cell: func(l Link) string { return l.Peer }},
		{heading: "LINK", cell: func(l Link) string { return l.Address }},
		{heading: "CARRIER", cell: func(l Link) string { return l.Carrier }},
		{heading: "CONGESTION", cell: func(l Link) string { return l.Congestion }},
		{heading: "STATE", cell: func(l Link) string {
			if l.State == LinkAway {
				return l.State + " " + formatAge(l.Away)
			}
			return l.State
		}},
		{heading: "ROUND TRIP", cell: func(l Link) string { return formatRoundTrip(l.RoundTrip) }, right: true},
		{heading: "AGE", cell: func(l Link) string { return formatAge(l.Age) }, right: true},
		{heading: "CERT EXPIRES", cell: func(l Link) string { return formatTimeLeft(l.CertExpires) }, right: true},
	}, byteColumns(func(l Link) Bytes { return l.Bytes })...))
}

func (s *Status) writeForwards(out *strings.Builder) {
	forwards := slices.SortedStableFunc(slices.Values(s.Forwards), func(a, b Forward) int { return first(!a.Open, !b.Open) })
	writeTable(out, "forward", forwards, []column[Forward]{
		{heading: "PEER", cell: func(f Forward) string { return f.Peer }},
		{heading: "FORWARD", cell: func(f Forward) string { return f.Mode }},
		{heading: "LISTEN", cell: func(f Forward) string { return withNetwork(f.Listen, f.Network) }},
		{heading: "TARGET", cell: func(f Forward) string { return f.Target }},
		{heading: "STATE", wide: true, cell: func(f Forward) string {
			if f.Open {
				return "open"
			}
			return strings.TrimSuffix("not open: "+f.Problem, ": ")
		}},
	})
}

func (s *Status) writeTargets(out *strings.Builder) {
	var targets tallies
	for _, c := range s.Connections {
		t := targets.of(c.Peer, c.destination())
		t.conns++
		t.add(c.Bytes)
	}
	slices.SortStableFunc(targets.list, func(a, b *tally) int { return b.conns - a.conns })
	writeTable(out, "target", targets.list, append([]column[*tally]{
		{heading: "PEER", cell: func(t *tally) string { return t.peer }},
		{heading: "TARGET", cell: func(t *tally) string { return t.target }},
		{heading: "CONNECTIONS", cell: func(t *tally) string { return strconv.Itoa(t.conns) }, right: true},
	}, byteColumns(func(t *tally) Bytes { return t.Bytes })...))
}

func (s *Status) writeConnections(out *strings.Builder) {
	conns := make([]*Connection, len(s.Connections))
	for i := range conns {
		conns[i] = &s.Connections[i]
	}
	slices.SortStableFunc(conns, func(a, b *Connection) int { return cmp.Compare(b.total(), a.total()) })
	writeTable(out, "connection", conns, append([]column[*Connection]{
		{heading: "PEER", cell: func(c *Connection) string { return c.Peer }},
		{heading: "CONNECTION FROM", cell: func(c *Connection) string { return c.From }},
		{heading: "TARGET", cell: (*Connection).destination},
		{heading: "AGE", cell: func(c *Connection) string { return formatAge(c.Age) }, right: true},
	}, byteColumns(func(c *Connection) Bytes { return c.Bytes })...))
}

// destination is the target or, at a server, which is not told a reverse forward's
// target, the address that the visitor came to.
func (c *Connection) destination() string {
	if c.Target == "" {
		return "via " + withNetwork(c.Listen, c.Network)
	}
	return withNetwork(c.Target, c.Network)
}

func withNetwork(addr, network string) string {
	if network == UDP {
		return addr + "/udp"
	}
	return addr
}

func byteColumns[T any](of func(T) Bytes) []column[T] {
	return []column[T]{
		{heading: "SENT", cell: func(row T) string { return formatBytes(of(row).Sent) }, right: true},
		{heading: "RECEIVED", cell: func(row T) string { return formatBytes(of(row).Received) }, right: true},
	}
}

// first orders a row for which a condition holds before one for which it does not.
func first(a, b bool) int {
	switch {
	case a == b:
		return 0
	case a:
		return -1
	}
	return 1
}
