package report

import (
	"go.uber.org/zap"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/config"
)

// Reloaded reports a reload that took effect. started is what the process began with.
func (r *Reporter) Reloaded(started, cfg *config.Common) {
	r.NeedsRestart("admin", started.Admin != cfg.Admin)
	r.NeedsRestart("control", started.Control != cfg.Control)
	r.NeedsRestart("log_format", started.LogJSON != cfg.LogJSON)
	r.Metrics.Reloads.WithLabelValues("ok").Inc()
	r.Log.Info("reloaded")
}

// NeedsRestart warns of a changed setting that a reload cannot apply.
func (r *Reporter) NeedsRestart(key string, changed bool) {
	if changed {
		r.Log.Warn("a changed setting needs a restart", zap.String("key", key))
		r.unapplied = append(r.unapplied, key)
	}
}

// TakeUnapplied returns the keys that NeedsRestart has warned of since the last call.
func (r *Reporter) TakeUnapplied() (keys []string) {
	keys, r.unapplied = r.unapplied, nil
	return keys
}

// ReloadFailed reports a reload that changed nothing, because of err.
func (r *Reporter) ReloadFailed(err error) {
	r.Metrics.Reloads.WithLabelValues("failed").Inc()
	r.Log.Error("reload failed; the old settings stay in force", zap.Error(err))
}
