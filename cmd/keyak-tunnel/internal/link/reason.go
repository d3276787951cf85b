package link

import (
	"errors"
	"slices"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/ws"
)

// ErrNoLink matches the error of a visitor for whom no server could be reached.
var ErrNoLink = errors.New("no link to a server")

// The values of the label "reason".
const (
	ReasonKeys     = "keys"
	ReasonProtocol = "protocol"
	ReasonLimit    = "over_limit"
	ReasonNetwork  = "network"
)

// Reason sorts the error of an attempt at a link, for the metrics.
func Reason(err error) string {
	isAny := func(kinds ...error) bool {
		return slices.ContainsFunc(kinds, func(kind error) bool { return errors.Is(err, kind) })
	}
	_, untrusted := errors.AsType[*channel.UntrustedPeerError](err)
	refusal, refused := errors.AsType[*wire.Refusal](err)
	switch {
	case untrusted || isAny(channel.ErrRefused, channel.ErrKeyMismatch):
		return ReasonKeys
	case refused && refusal.Status == wire.OverLimit:
		return ReasonLimit
	case isAny(channel.ErrNotKeyaknet, channel.ErrVersion, channel.ErrProtocol, channel.ErrForged,
		channel.ErrNoCommonInstance, channel.ErrNoCommonProtocol, ws.ErrMismatch):
		return ReasonProtocol
	}
	return ReasonNetwork
}
