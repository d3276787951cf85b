package config

import (
	"errors"
	"fmt"
	"path/filepath"
	"strings"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
)

// ControlSocket returns the path of the control socket that src names. It looks at
// no other setting and opens no key file, so that a process can be reached while
// those are broken.
func ControlSocket(src Source) (string, error) {
	d := &document{top: new(table)}
	if texts := src.Flags[controlKey]; len(texts) > 0 {
		e := &entry{key: controlKey, at: "--" + controlKey}
		for _, text := range texts {
			e.values = append(e.values, value{text: strings.TrimSpace(text), at: e.at})
		}
		d.top.entries = []*entry{e}
	} else {
		file, err := readDocument(new(Files), src.File)
		if err != nil {
			return "", err
		}
		e := file.top.find(controlKey)
		if e == nil {
			return "", fmt.Errorf(`%s names no control socket; add control = "PATH" at its top and restart, or give --control`, src.File)
		}
		d.top.entries = []*entry{e}
	}
	var c Common
	d.apply(d.top, []binding{c.controlBinding()})
	return c.Control.Path, d.err()
}

const controlKey = "control"

func (c *Common) controlBinding() binding {
	return binding{Option{Key: controlKey, Usage: "answer status, reload and drop on a Unix `SOCKET`"}, into(&c.Control, controlAddr)}
}

// controlAddr also takes a bare name, since nothing but a path can be meant.
func controlAddr(v value) (endpoint.Addr, error) {
	return v.addr(func(text string) (endpoint.Addr, error) {
		if text = filepath.ToSlash(text); !endpoint.IsPath(text) {
			if text == "" || strings.Contains(text, ":") || strings.HasPrefix(text, "~") || looksLikeKey(text) {
				return endpoint.Addr{}, errors.New("want the path of a Unix socket, such as /run/keyak-tunnel/control")
			}
			text = "./" + text
		}
		return endpoint.ParseListen(text)
	})
}
