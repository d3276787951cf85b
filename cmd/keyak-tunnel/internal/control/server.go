// Package control lets an operator see and steer a running server or client. The
// protocol is JSON over HTTP on a Unix socket, whose permissions are all the
// authentication there is. docs/control.md describes it.
package control

import (
	"context"
	"encoding/json"
	"errors"
	"net"
	"net/http"
	"time"

	"go.uber.org/zap"
	"golang.org/x/net/netutil"
)

// These keep a script that goes wrong from using up the tunnel's descriptors.
const (
	maxCallers  = 16
	maxRequest  = 16 << 10
	readTimeout = 10 * time.Second
	callTimeout = 2 * time.Minute // a reload may wait for pipes and a resolver
	stopTimeout = time.Second
)

// A Process is a running server or client.
type Process interface {
	// Status returns a value that the caller may change.
	Status() *Status

	// Reload returns when the settings are in force. A fault in them is an
	// InputError.
	Reload() (warnings []string, err error)

	// Drop ends the sessions of the peer with this name or key, and returns
	// their number. The error is ErrUnknownPeer if there is no such peer.
	Drop(peer string) (links int, err error)
}

// An InputError is a fault in the settings or in the request, not in the process.
type InputError struct{ Err error }

func (e InputError) Error() string { return e.Err.Error() }
func (e InputError) Unwrap() error { return e.Err }

// ErrUnknownPeer does not quote what was asked for, which may be a secret pasted
// by mistake.
var ErrUnknownPeer error = InputError{errors.New(`no peer has this name or key; "keyak-tunnel status" lists them`)}

// The bodies of the answers, beside Status.
type (
	reloadAnswer struct {
		Warnings []string `json:"warnings"`
	}
	dropAnswer struct {
		Links int `json:"links"`
	}
	errorAnswer struct {
		Error string `json:"error"`
	}
)

// Serve answers for p on ln until stop is called, which closes ln.
func Serve(ln net.Listener, p Process, log *zap.Logger) (stop func()) {
	routes := http.NewServeMux()
	routes.Handle("GET /status", answer(func(peer string) (*Status, error) { return status(p, peer) }))
	routes.Handle("POST /reload", answer(func(string) (reloadAnswer, error) {
		warnings, err := p.Reload()
		return reloadAnswer{append([]string{}, warnings...)}, err
	}))
	routes.Handle("POST /drop", answer(func(peer string) (dropAnswer, error) {
		if peer == "" {
			return dropAnswer{}, ErrUnknownPeer
		}
		links, err := p.Drop(peer)
		return dropAnswer{links}, err
	}))
	server := &http.Server{Handler: routes, MaxHeaderBytes: maxRequest, ReadTimeout: readTimeout, WriteTimeout: callTimeout}
	server.SetKeepAlivesEnabled(false)
	server.ErrorLog, _ = zap.NewStdLogAt(log, zap.WarnLevel) // fails only for an unknown level
	done := make(chan struct{})
	go func() {
		defer close(done)
		_ = server.Serve(netutil.LimitListener(ln, maxCallers))
	}()
	return func() {
		// A drop may be what has let the process stop, and it is owed its answer.
		ctx, cancel := context.WithTimeout(context.Background(), stopTimeout)
		defer cancel()
		_ = server.Shutdown(ctx)
		_ = server.Close()
		<-done
	}
}

func status(p Process, only string) (*Status, error) {
	s := p.Status()
	if only != "" {
		peer, ok := s.findPeer(only)
		if !ok {
			return nil, ErrUnknownPeer
		}
		s.keepOnly(peer.Name)
	}
	s.normalize()
	return s, nil
}

func answer[T any](handle func(peer string) (T, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		body, err := handle(r.URL.Query().Get("peer"))
		if _, ok := errors.AsType[InputError](err); ok {
			writeJSON(w, http.StatusBadRequest, errorAnswer{err.Error()})
		} else if err != nil {
			writeJSON(w, http.StatusInternalServerError, errorAnswer{err.Error()})
		} else {
			writeJSON(w, http.StatusOK, body)
		}
	}
}

func writeJSON[T any](w http.ResponseWriter, code int, body T) {
	text, err := json.Marshal(body)
	if err != nil {
		http.Error(w, err.Error(), http.StatusInternalServerError)
		return
	}
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(code)
	_, _ = w.Write(append(escapeJSON(text), '\n')) // a caller that has left needs no answer
}
