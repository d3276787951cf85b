package main

import (
	"errors"
	"math/rand/v2"
	"net"
	"net/netip"

	"github.com/keyaknet/keyaknet/internal/testkit/wan"
)

// A route leads a visitor to a target. The visitor connects to entry, at the
// client's site. The tunnel's two ends meet at middle, which like target is at
// the server's.
type route struct {
	*lab
	client, server        site
	entry, middle, target string
}

// A forwarder starts the programs that join a route's entry to its target.
type forwarder func(*route) error

// A topology lays out a route, with nothing running on it yet.
type topology func(*env) (*route, error)

var localhost = netip.AddrFrom4([4]byte{127, 0, 0, 1})

func onLoopback(e *env) (*route, error) { return newRoute(e, thisMachine{}, thisMachine{}, localhost) }

func across(link wan.Link) topology {
	return func(e *env) (*route, error) {
		link := link
		link.Seed = rand.Uint64() // each round meets other losses
		n, err := wan.New(link)
		if errors.Is(err, wan.ErrUnavailable) || errors.Is(err, wan.ErrNoCongestion) {
			return nil, unavailable(err.Error())
		} else if err != nil {
			return nil, err
		}
		e.after(n.Close)
		return newRoute(e, n.Client, n.Server, n.Server.Addr())
	}
}

func newRoute(e *env, client, server site, serverIP netip.Addr) (*route, error) {
	lab, err := newLab(e)
	if err != nil {
		return nil, err
	}
	var held env // so that the three ports differ
	defer held.close()
	free := func(at site, ip netip.Addr) string {
		l, listenErr := at.Listen("tcp", netip.AddrPortFrom(ip, 0).String())
		if err = errors.Join(err, listenErr); listenErr != nil {
			return ""
		}
		held.after(func() { l.Close() })
		return l.Addr().String()
	}
	r := &route{lab, client, server, free(client, localhost), free(server, serverIP), free(server, serverIP)}
	return r, err
}

func hostAndPort(addr string) (host, port string) {
	host, port, _ = net.SplitHostPort(addr) // a listener gave it
	return host, port
}
