package endpoint

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// MaxRange is the most ports that one range of forwards may have.
const MaxRange = 1024

// ParseForwards parses what ParseForward does, and for Local and Reverse also
//
//	[BIND:]PORTS:HOST:PORTS   [BIND:]PORTS:HOST:PORTS/udp
//
// where PORTS is a port, or LOW-HIGH for one forward on each port.
func ParseForwards(mode Mode, spec string) ([]Forward, error) {
	// What OpenSSH's forms can read keeps that meaning, though it may look like one
	// of the others: a socket's path can end in /udp, and a host be named 1-2.
	f, err := ParseForward(mode, spec)
	if err == nil {
		return []Forward{f}, nil
	}
	bare, udp := CutUDP(spec)
	parts, fieldsErr := fields(bare)
	n := len(parts)
	switch {
	case fieldsErr != nil:
		return nil, err
	case mode == SOCKS && (udp || HasStrayProtocol(spec)):
		return nil, errors.New("want [BIND:]PORT; a SOCKS proxy takes both TCP and UDP, with no word for either")
	case mode == SOCKS:
		return nil, err
	case HasStrayProtocol(spec), udp && n < 3 && !IsPath(parts[n-1]):
		return nil, errors.New("want [BIND:]PORT:HOST:PORT for TCP, and for UDP /udp at the very end, as in 5353:10.0.0.2:53/udp")
	case n < 3 || n > 4:
		return nil, err
	case strings.HasSuffix(strings.ToLower(parts[n-1]), "/tcp") && !IsPath(parts[n-1]):
		return nil, errors.New("a forward is TCP unless it ends in /udp, so leave /tcp out")
	case portAndSuffix.MatchString(parts[n-1]):
		return nil, fmt.Errorf("%s: only /udp may follow a port", parts[n-1])
	case !slices.ContainsFunc(parts, isPathField):
		return parsePortForwards(mode, parts, udp)
	case udp:
		return nil, errors.New("want [BIND:]PORT:HOST:PORT/udp; UDP cannot go with a socket's path")
	}
	return nil, err
}

// parsePortForwards parses the three or four fields of [BIND:]PORTS:HOST:PORTS.
func parsePortForwards(mode Mode, parts []string, udp bool) ([]Forward, error) {
	if len(parts) == 3 {
		parts = append([]string{Localhost}, parts...)
	}
	low, high, err := ParsePorts(parts[1])
	if err != nil {
		return nil, err
	}
	targetLow, targetHigh, err := ParsePorts(parts[3])
	if err != nil {
		return nil, err
	}
	count := int(high-low) + 1
	switch {
	case high-low != targetHigh-targetLow:
		return nil, fmt.Errorf("%s and %s are not the same number of ports; want two ranges of one length, as in 8000-8010:db:9000-9010", parts[1], parts[3])
	case count > MaxRange:
		return nil, fmt.Errorf("the range has %d ports, and the limit is %d", count, MaxRange)
	case count > 1 && low == 0:
		return nil, errors.New("a range cannot include port 0")
	}

	f := Forward{Mode: mode}
	if f.Listen, err = listener(parts[0], strconv.Itoa(int(low))); err == nil {
		f.Target, err = target(parts[2], strconv.Itoa(int(targetLow)))
	}
	if err == nil && mode == Reverse {
		err = CheckRemoteListen(f.Listen)
	}
	if err != nil {
		return nil, err
	}
	f.Listen.UDP, f.Target.UDP = udp, udp
	forwards := make([]Forward, count)
	for i := range forwards {
		forwards[i] = f
		f.Listen.Port++
		f.Target.Port++
	}
	return forwards, nil
}
