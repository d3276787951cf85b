package main

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"
)

// A site is where programs run and sockets open: this machine, or a [wan.Host].
type site interface {
	Command(name string, args ...string) *exec.Cmd
	Dial(network, address string) (net.Conn, error)
	Listen(network, address string) (net.Listener, error)
}

type thisMachine struct{}

func (thisMachine) Command(name string, args ...string) *exec.Cmd { return exec.Command(name, args...) }
func (thisMachine) Dial(network, addr string) (net.Conn, error)   { return net.Dial(network, addr) }
func (thisMachine) Listen(network, addr string) (net.Listener, error) {
	return net.Listen(network, addr)
}

// A lab runs other programs in a temporary folder, and ends them with its env.
type lab struct {
	*env
	dir     string
	servers []*os.Process // those that serve has started
}

func newLab(e *env) (*lab, error) {
	dir, err := os.MkdirTemp("", "keyak-bench")
	if err == nil {
		e.after(func() { _ = os.RemoveAll(dir) })
	}
	return &lab{env: e, dir: dir}, err
}

func (l *lab) write(name, content string) error {
	return os.WriteFile(filepath.Join(l.dir, name), []byte(content), 0o600)
}

func (l *lab) command(at site, name string, args []string) (*exec.Cmd, error) {
	path, err := exec.LookPath(name)
	if err != nil {
		path, err = exec.LookPath(filepath.Join("/usr/sbin", name))
	}
	if err != nil {
		return nil, unavailable(name + " is not installed")
	}
	cmd := at.Command(path, args...)
	cmd.Dir, cmd.WaitDelay = l.dir, time.Second
	return cmd, nil
}

// output runs a program on this machine, to its end.
func (l *lab) output(name string, args ...string) (string, error) {
	cmd, err := l.command(thisMachine{}, name, args)
	if err != nil {
		return "", err
	}
	var log strings.Builder
	cmd.Stderr = &log
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%s: %w\n%s%s", name, err, out, &log)
	}
	return strings.TrimSpace(string(out)), nil
}

// serve starts a program, and waits until it listens on addr. Its log goes to a
// file, so that reading it takes no time from a measurement.
func (l *lab) serve(at site, addr, name string, args ...string) error {
	cmd, err := l.command(at, name, args)
	if err != nil {
		return err
	}
	log, err := os.CreateTemp(l.dir, "log")
	if err != nil {
		return err
	}
	cmd.Stderr = log
	if err := errors.Join(cmd.Start(), log.Close()); err != nil {
		return err
	}
	l.servers = append(l.servers, cmd.Process)
	l.after(func() { _, _ = cmd.Process.Kill(), cmd.Wait() })
	for range 500 {
		if conn, err := at.Dial("tcp", addr); err == nil {
			return conn.Close()
		}
		time.Sleep(20 * time.Millisecond)
	}
	said, err := os.ReadFile(log.Name())
	return errors.Join(fmt.Errorf("%s did not listen on %s:\n%s", name, addr, said), err)
}
