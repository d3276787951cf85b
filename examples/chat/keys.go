package main

import (
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"strings"

	"github.com/keyaknet/keyaknet/channel"
)

// loadOrMakeKey never replaces a file, even one that it cannot read.
func loadOrMakeKey(path string) (*channel.PrivateKey, error) {
	key, err := channel.LoadPrivateKey(path)
	if !errors.Is(err, fs.ErrNotExist) {
		return key, err
	}
	if key, err = channel.GenerateKey(); err != nil {
		return nil, err
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return nil, err
	}
	return key, key.Save(path)
}

// A pin is the key that a server showed the first time, kept in a file.
type pin struct {
	path  string
	key   channel.PublicKey
	known bool
}

// loadPin fails on a damaged file, which must not pass for a first visit.
func loadPin(dir, addr string) (pin, error) {
	name := url.QueryEscape(strings.ReplaceAll(strings.ToLower(addr), ":", "_"))
	p := pin{path: filepath.Join(dir, name+".pin")}
	text, err := readPin(p.path)
	if errors.Is(err, fs.ErrNotExist) {
		return p, nil
	} else if err != nil {
		return p, err
	}
	if p.key, err = channel.ParsePublicKey(string(text)); err != nil {
		return p, fmt.Errorf("%s: %w; the file should hold the key that the server prints", p.path, err)
	}
	p.known = true
	return p, nil
}

const maxPin = 64 << 10

// readPin refuses what could be read for ever, such as a device or a pipe.
func readPin(path string) ([]byte, error) {
	if info, err := os.Stat(path); err == nil && (!info.Mode().IsRegular() || info.Size() > maxPin) {
		return nil, fmt.Errorf("%s is no pin: want a regular file of up to %d KiB", path, maxPin>>10)
	}
	return os.ReadFile(path)
}

func (p pin) verify(key channel.PublicKey) error {
	if !p.known || key == p.key {
		return nil
	}
	return fmt.Errorf(`THE SERVER'S KEY HAS CHANGED.
Someone may be posing as the server.
  pinned: %v
  shown:  %v
Your name, key and messages were not sent.
If the server's owner confirms the new key, put it in this file:
  %s`, p.key, key, p.path)
}

// save goes by way of a second file, so that a client that starts at the same
// moment finds a whole pin or none.
func (p pin) save(key channel.PublicKey) error {
	f, err := os.CreateTemp(filepath.Dir(p.path), "pin-*")
	if err != nil {
		return err
	}
	_, err = fmt.Fprintln(f, key)
	if err := errors.Join(err, f.Sync(), f.Close()); err != nil {
		return errors.Join(err, os.Remove(f.Name()))
	}
	return os.Rename(f.Name(), p.path)
}
