package keyakgrpc

import (
	"context"

	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/peer"

	"github.com/keyaknet/keyaknet/channel"
)

// Peer returns the caller's key, given the context of a handler or of a server
// interceptor. It reports false if the call did not come through
// [NewCredentials].
func Peer(ctx context.Context) (channel.PublicKey, bool) {
	p, ok := peer.FromContext(ctx)
	if !ok {
		return channel.PublicKey{}, false
	}
	info, ok := p.AuthInfo.(AuthInfo)
	return info.State.Peer, ok
}

// AuthInfo is what [peer.Peer] holds for a channel, at either end. Its security
// level is [credentials.PrivacyAndIntegrity], so per-RPC credentials may pass.
type AuthInfo struct {
	credentials.CommonAuthInfo
	State channel.ConnectionState
}

func newAuthInfo(conn *channel.Conn) AuthInfo {
	return AuthInfo{
		CommonAuthInfo: credentials.CommonAuthInfo{SecurityLevel: credentials.PrivacyAndIntegrity},
		State:          conn.ConnectionState(),
	}
}

// AuthType returns "keyaknet".
func (AuthInfo) AuthType() string { return protocolName }

// ValidateAuthority lets grpc.CallAuthority set any name: a key vouches for the
// server under all of them.
func (AuthInfo) ValidateAuthority(string) error { return nil }
