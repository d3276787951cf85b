//go:build training

package main

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"runtime/pprof"
	"time"
)

// A build for deploy/train profiles itself. Each second goes to a file of its own,
// since the benchmark ends a tunnel by killing it.
func init() {
	go func() {
		for second := 0; ; second++ {
			if err := profileOneSecond(filepath.Join(os.Getenv("KEYAK_PROFILES"), fmt.Sprint(os.Getpid(), "-", second))); err != nil {
				panic(err)
			}
		}
	}()
}

func profileOneSecond(path string) error {
	var profile bytes.Buffer
	if err := pprof.StartCPUProfile(&profile); err != nil {
		return err
	}
	time.Sleep(time.Second)
	pprof.StopCPUProfile()
	if err := os.WriteFile(path, profile.Bytes(), 0o600); err != nil {
		return err
	}
	return os.Rename(path, path+".pprof") // so that only whole files count
}
