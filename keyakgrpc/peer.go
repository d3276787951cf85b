package keyakgrpc

import (
	"context"

	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/peer"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/internal/netconn"
)

// Peer returns the caller's key, given the context of a handler or of a server
// interceptor. It reports false unless the call came through this package's
// credentials, or through keyakhttp to the gRPC server's ServeHTTP.
func Peer(ctx context.Context) (channel.PublicKey, bool) {
	state, ok := stateOf(ctx)
	return state.Peer, ok
}

// PeerName is like [Peer], for the caller's name: that of its certificate, or that of its
// key in a PeerList. It also reports false if the caller has no name.
func PeerName(ctx context.Context) (string, bool) {
	state, _ := stateOf(ctx)
	return state.PeerName, state.PeerName != ""
}

func stateOf(ctx context.Context) (channel.ConnectionState, bool) {
	p, ok := peer.FromContext(ctx)
	if !ok {
		return channel.ConnectionState{}, false
	}
	if info, ok := p.AuthInfo.(AuthInfo); ok {
		return info.State, true
	}
	return channel.StateOf(netconn.FromContext(ctx))
}

// AuthInfo is what [peer.Peer] holds for a channel, at either end. Its security
// level is [credentials.PrivacyAndIntegrity], so per-RPC credentials may pass.
type AuthInfo struct {
	credentials.CommonAuthInfo
	State channel.ConnectionState
}

func newAuthInfo(state channel.ConnectionState) AuthInfo {
	return AuthInfo{
		CommonAuthInfo: credentials.CommonAuthInfo{SecurityLevel: credentials.PrivacyAndIntegrity},
		State:          state,
	}
}

// AuthType returns "keyaknet".
func (AuthInfo) AuthType() string { return protocolName }

// ValidateAuthority lets grpc.CallAuthority set any name: the config, not the
// call, says who the server must be.
func (AuthInfo) ValidateAuthority(string) error { return nil }
