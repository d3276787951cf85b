//go:build !linux

package wan

import "net/netip"

func newHost(netip.Addr, Link) (*Host, error) { return nil, ErrUnavailable }

// Do fails, since only Linux has hosts.
func (*Host) Do(func() error) error { return ErrUnavailable }

func (*Host) setAddr(netip.Addr) error { return ErrUnavailable }
