package main

import (
	"bytes"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"
)

// A lab runs other programs in a temporary folder, and ends them with its env.
type lab struct {
	*env
	dir string
}

func newLab(e *env) (*lab, error) {
	dir, err := os.MkdirTemp("", "keyak-bench")
	if err == nil {
		e.after(func() { _ = os.RemoveAll(dir) })
	}
	return &lab{e, dir}, err
}

func (l *lab) write(name, content string) error {
	return os.WriteFile(filepath.Join(l.dir, name), []byte(content), 0o600)
}

func (l *lab) command(name string, args []string) (*exec.Cmd, *bytes.Buffer, error) {
	path, err := exec.LookPath(name)
	if err != nil {
		path, err = exec.LookPath(filepath.Join("/usr/sbin", name))
	}
	if err != nil {
		return nil, nil, unavailable(name + " is not installed")
	}
	cmd, log := exec.Command(path, args...), new(bytes.Buffer)
	cmd.Dir, cmd.Stderr, cmd.WaitDelay = l.dir, log, time.Second
	return cmd, log, nil
}

// output runs a program to its end.
func (l *lab) output(name string, args ...string) (string, error) {
	cmd, log, err := l.command(name, args)
	if err != nil {
		return "", err
	}
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%s: %w\n%s%s", name, err, out, log)
	}
	return strings.TrimSpace(string(out)), nil
}

// serve starts a program, and waits until it listens on addr.
func (l *lab) serve(addr, name string, args ...string) error {
	cmd, log, err := l.command(name, args)
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		return err
	}
	stop := func() { _, _ = cmd.Process.Kill(), cmd.Wait() }
	for range 500 {
		if conn, err := net.Dial("tcp", addr); err == nil {
			l.after(stop)
			return conn.Close()
		}
		time.Sleep(20 * time.Millisecond)
	}
	stop()
	return fmt.Errorf("%s did not listen on %s:\n%s", name, addr, log)
}
