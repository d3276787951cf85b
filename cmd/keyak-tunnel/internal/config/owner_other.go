//go:build !linux && !darwin

package config

import "io/fs"

func canChmod(string, fs.FileInfo) bool { return true }
