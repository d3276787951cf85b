package report

import (
	"sync/atomic"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
	"golang.org/x/time/rate"
)

const (
	throttleBurst = 10
	throttleEvery = 5 * time.Second
)

// A Throttle bounds one kind of log line whose rate others choose.
type Throttle struct {
	limiter *rate.Limiter
	dropped atomic.Int64
}

// NewThrottle returns a throttle that has its whole burst left.
func NewThrottle() *Throttle {
	return &Throttle{limiter: rate.NewLimiter(rate.Every(throttleEvery), throttleBurst)}
}

// Log writes the line, or counts it for the next one that is written.
func (t *Throttle) Log(log *zap.Logger, level zapcore.Level, message string, fields ...zap.Field) {
	if !t.limiter.Allow() {
		t.dropped.Add(1)
		return
	}
	if n := t.dropped.Swap(0); n > 0 {
		fields = append(fields, zap.Int64("suppressed", n))
	}
	log.Log(level, message, fields...)
}
