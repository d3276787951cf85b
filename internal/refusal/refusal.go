// Package refusal logs a server's failed handshakes, of which strangers can cause
// any number.
package refusal

import (
	"errors"
	"net"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"github.com/keyaknet/keyaknet/handshake"
)

// Burst is how many lines with one message a sampled logger writes in a second.
const Burst = 5

// Sampled returns a bounded form of log, which may be nil.
func Sampled(log *zap.Logger) *zap.Logger {
	if log == nil {
		return zap.NewNop()
	}
	return log.WithOptions(zap.WrapCore(func(core zapcore.Core) zapcore.Core {
		return zapcore.NewSamplerWithOptions(core, time.Second, Burst, 0)
	}))
}

// Log reports err. An unknown key has a message of its own, so that scanners
// cannot drown the line that gives a key to add.
func Log(sampled *zap.Logger, remote net.Addr, err error) {
	message := "client dropped"
	if _, ok := errors.AsType[*handshake.UntrustedPeerError](err); ok {
		message = "client refused"
	}
	sampled.Warn(message, zap.Stringer("remote", remote), zap.Error(err))
}
