package main

import (
	"os"
	"runtime"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
	"golang.org/x/term"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/config"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/logqueue"
)

// stderr is standard error for all that must not wait for its reader.
var stderr = logqueue.New(os.Stderr)

// A logger writes to standard error, at a level that a reload can change.
type logger struct {
	*zap.Logger
	level zap.AtomicLevel
}

func newLogger(cfg *config.Common) logger {
	format := zapcore.EncoderConfig{
		TimeKey: "time", LevelKey: "level", MessageKey: "msg", ConsoleSeparator: " ",
		EncodeTime: zapcore.RFC3339NanoTimeEncoder, EncodeLevel: zapcore.LowercaseLevelEncoder,
		EncodeDuration: zapcore.SecondsDurationEncoder,
	}
	newEncoder := zapcore.NewJSONEncoder
	if !cfg.LogJSON {
		newEncoder = zapcore.NewConsoleEncoder
		format.EncodeTime, format.EncodeDuration = zapcore.ISO8601TimeEncoder, zapcore.StringDurationEncoder
		format.EncodeLevel = zapcore.CapitalLevelEncoder
		if term.IsTerminal(int(os.Stderr.Fd())) && os.Getenv("NO_COLOR") == "" && runtime.GOOS != "windows" {
			format.EncodeLevel = zapcore.CapitalColorLevelEncoder
		}
	}
	l := logger{level: zap.NewAtomicLevel()}
	l.Logger = zap.New(zapcore.NewCore(newEncoder(format), zapcore.AddSync(stderr), l.level))
	stderr.OnRecovery(func(dropped uint64) {
		l.Error("log lines were dropped, since standard error was not read", zap.Uint64("dropped", dropped))
	})
	l.adopt(cfg)
	return l
}

// adopt takes the level from settings that are now in force, and logs their warnings.
func (l logger) adopt(cfg *config.Common) {
	l.level.SetLevel(cfg.LogLevel)
	for _, w := range cfg.Warnings {
		l.Warn("check the settings", zap.String("problem", w))
	}
}
