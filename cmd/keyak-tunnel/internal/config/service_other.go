//go:build !linux

package config

import "io/fs"

// Only Linux has the units.

func (*Common) warnForService(string)                       {}
func exposureForService(string, fs.FileInfo) (string, bool) { return "", false }
