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
	p, ok := peer.FromContext(ctx)
	if !ok {
		return channel.PublicKey{}, false
	}
	if info, ok := p.AuthInfo.(AuthInfo); ok {
		return info.State.Peer, true
	}
	state, ok := channel.StateOf(netconn.FromContext(ctx))
	return state.Peer, ok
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

// ValidateAuthority lets grpc.CallAuthority set any name: a key vouches for the
// server under all of them.
func (AuthInfo) ValidateAuthority(string) error { return nil }
