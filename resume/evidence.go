package resume

import (
	"cmp"
	"crypto/x509"
	"errors"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/internal/resumable"
	"github.com/keyaknet/keyaknet/internal/route"
)

// A finding is what a failed attempt has met.
type finding uint8

const (
	foundNothing      finding = iota // no name, no route, no answer, or a portal's
	foundRefusal                     // a host or a proxy, and no process behind it
	foundOtherProcess                // keyaknet, but not the session's own server
	foundRevocation                  // the session's server, which refuses the client's key
)

func classify(err error, peer channel.PublicKey) finding {
	refusal, proved := errors.AsType[*route.Refusal](err)
	switch {
	case errors.Is(err, ErrRefused) && (!proved || refusal.Key == peer):
		return foundRevocation
	case is[*channel.UntrustedPeerError](err), isAny(err, ErrSessionLost, ErrRefused, resumable.ErrOneEnd,
		channel.ErrKeyMismatch, channel.ErrNoCommonProtocol, channel.ErrNoCommonInstance):
		return foundOtherProcess
	case isUnreachable(err), isAny(err, route.ErrNoServer, channel.ErrNotKeyaknet, channel.ErrProtocol),
		is[x509.UnknownAuthorityError](err), is[x509.HostnameError](err), is[x509.CertificateInvalidError](err):
		return foundNothing
	}
	return foundRefusal
}

// isUnreachable reports whether err says nothing about the peer, because the path
// to it is down. Any other error from a link or a dial is an answer of sorts.
func isUnreachable(err error) bool {
	netErr, isNet := errors.AsType[net.Error](err)
	return isNet && netErr.Timeout() || is[*net.DNSError](err) || errors.Is(err, channel.ErrForged) || isAny(err, pathErrors...)
}

func is[E error](err error) bool {
	_, ok := errors.AsType[E](err)
	return ok
}

func isAny(err error, kinds ...error) bool {
	return slices.ContainsFunc(kinds, func(kind error) bool { return errors.Is(err, kind) })
}

// evidence is what the attempts of one search have shown.
type evidence struct {
	lastRefusal time.Time // at home
	otherServer bool      // the event has been sent
}

// weigh decides what a failed attempt means for the session. isHome says that it was
// meant for home. Only what happens there can shorten the session's life. c.mu is held.
func (e *evidence) weigh(c *Conn, home home, taken route.Route, isHome bool, err error) {
	found, a := classify(err, c.identity.peer), &c.absence
	isHome = isHome && home.includes(taken, err)
	if found == foundOtherProcess && !e.otherServer && (isHome || errors.Is(err, ErrSessionLost)) {
		e.otherServer = true
		c.emit(Event{Kind: OtherServer, Err: err})
	}
	if !isHome {
		return
	}
	a.problem = err
	c.statusChanged()

	// A refusal tells of a dead process only if nothing else has happened since a
	// working link was closed: no sleep, no silence, and no change of network.
	unbroken := !a.closedAt.IsZero() && elapsed(later(a.closedAt, e.lastRefusal)) < silenceLimit+2*c.roundTrip &&
		home == newHome(home.route)
	switch {
	case found == foundRevocation && !c.certificates().OwnEnd.IsZero(): // err says what is wrong with it
		c.end(&endError{ErrRefused, err.Error()})
	case found == foundRevocation:
		c.end(ended(ErrRefused, "it has been revoked since the session began"))
	case found != foundNothing && c.closing.confirmed:
		c.end(err) // End has reached the server, or never will
	case a.replaced: // no later failure restarts the grace
	case found == foundOtherProcess:
		if !unbroken {
			a.doubted = time.Time{}
		}
		a.replaced, a.doubted = true, cmp.Or(a.doubted, time.Now())
	case found == foundRefusal && unbroken:
		e.lastRefusal, a.doubted = time.Now(), cmp.Or(a.doubted, time.Now())
		if time.Since(a.doubted) >= c.cfg.Grace {
			c.end(ended(ErrExpired, "the link was closed, and the server has not been back for %v: %v", c.cfg.Grace, err))
		}
	default:
		a.closedAt, a.doubted = time.Time{}, time.Time{}
	}
}

// A home is where a session's latest link has led, and from where.
type home struct {
	route  route.Route
	source netip.Addr // the local address that the system picks for the route; may be zero
}

func newHome(rt route.Route) home { return home{rt, sourceFor(rt.Addr)} }

// includes reports whether an attempt that took rt and met err has been at h, as far as
// one can tell. A dial function may well choose among replicas by itself.
func (h home) includes(rt route.Route, err error) bool {
	if rt.Host != "" && h.route.Host != "" && rt.Host != h.route.Host {
		return false
	}
	if refusal, ok := errors.AsType[*route.Refusal](err); ok && rt.Addr == "" {
		rt.Addr = refusal.Addr
	}
	if op, ok := errors.AsType[*net.OpError](err); ok && rt.Addr == "" && op.Addr != nil {
		rt.Addr = op.Addr.String()
	}
	// Of a name with addresses of both families, package net reports only the first.
	ours, errOurs := netip.ParseAddrPort(h.route.Addr)
	theirs, errTheirs := netip.ParseAddrPort(rt.Addr)
	otherFamily := errOurs == nil && errTheirs == nil && ours.Addr().Is4() != theirs.Addr().Is4() && ours.Port() == theirs.Port()
	return rt.Addr == "" || rt.Addr == h.route.Addr || otherFamily
}

// sourceFor returns the local address from which the system would now reach addr, or
// the zero Addr. It sends nothing.
func sourceFor(addr string) netip.Addr {
	to, err := netip.ParseAddrPort(addr)
	if err != nil || to.Addr().IsLoopback() {
		return netip.Addr{}
	}
	conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(to))
	if err != nil {
		return netip.Addr{}
	}
	defer func() { _ = conn.Close() }()
	return conn.LocalAddr().(*net.UDPAddr).AddrPort().Addr()
}
