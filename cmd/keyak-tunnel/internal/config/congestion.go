package config

import "github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"

// congestion only warns of an algorithm that cannot be had. A link works without it,
// and should not stay down because a new kernel lacks a module.
func (c *Common) congestion(v value) (socket.Congestion, error) {
	choice, err := quoted(socket.ParseCongestion)(v)
	if fault := choice.Check(); fault != nil {
		c.warn("links will use the system's congestion control, and not %s: %v", choice, fault)
	}
	return choice, err
}
