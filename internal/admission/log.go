package admission

import (
	"net"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
)

// LogBurst is how many lines with one message a sampled logger writes in a second.
const LogBurst = 5

// Sampled returns a form of log, which may be nil, that keeps to [LogBurst].
func Sampled(log *zap.Logger) *zap.Logger {
	if log == nil {
		return zap.NewNop()
	}
	return log.WithOptions(zap.WrapCore(func(core zapcore.Core) zapcore.Core {
		return zapcore.NewSamplerWithOptions(core, time.Second, LogBurst, 0)
	}))
}

// LogFailure reports a failed handshake. An unknown key has a message of its
// own, so that scanners cannot drown the line that gives a key to add.
func LogFailure(sampled *zap.Logger, remote net.Addr, err error, unknownKey bool) {
	message := "client dropped"
	if unknownKey {
		message = "client refused"
	}
	sampled.Warn(message, zap.Stringer("remote", remote), zap.Error(err))
}
