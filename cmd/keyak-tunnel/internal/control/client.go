package control

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"net/url"
	"os"
	"strings"
	"time"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
	"github.com/keyaknet/keyaknet/internal/errno"
)

const (
	// promptTimeout is the wait for the first byte of any answer but a reload's.
	promptTimeout = 15 * time.Second
	maxAnswer     = 1 << 30
)

// ErrNotRunning matches the error of a call to a socket that nothing listens on.
var ErrNotRunning = errors.New("nothing is listening")

// A Client calls the process that listens on the Unix socket at Path.
type Client struct{ Path string }

// StatusJSON returns the status as the process sent it, with any fields that this
// release does not know. Unless peer is empty, it is about that peer alone.
func (c Client) StatusJSON(ctx context.Context, peer string) ([]byte, error) {
	return call[json.RawMessage](ctx, c, http.MethodGet, "/status", peer, promptTimeout)
}

// Status is like StatusJSON, but decodes the answer.
func (c Client) Status(ctx context.Context, peer string) (*Status, error) {
	s, err := call[Status](ctx, c, http.MethodGet, "/status", peer, promptTimeout)
	if err == nil && s.Format != formatVersion {
		err = fmt.Errorf("%s answers in format %d, and this keyak-tunnel reads %d; use the binary that is running", c.Path, s.Format, formatVersion)
	}
	return &s, err
}

// Reload calls [Process.Reload].
func (c Client) Reload(ctx context.Context) (warnings []string, err error) {
	a, err := call[reloadAnswer](ctx, c, http.MethodPost, "/reload", "", callTimeout)
	return a.Warnings, err
}

// Drop calls [Process.Drop].
func (c Client) Drop(ctx context.Context, peer string) (links int, err error) {
	a, err := call[dropAnswer](ctx, c, http.MethodPost, "/drop", peer, promptTimeout)
	return a.Links, err
}

func call[T any](ctx context.Context, c Client, method, path, peer string, wait time.Duration) (answer T, err error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	target := url.URL{Scheme: "http", Host: "localhost", Path: path}
	if peer != "" {
		target.RawQuery = url.Values{"peer": {peer}}.Encode()
	}
	request, err := http.NewRequestWithContext(ctx, method, target.String(), nil)
	if err != nil {
		return answer, err
	}
	transport := &http.Transport{
		DisableKeepAlives: true, ResponseHeaderTimeout: wait,
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) { return c.dial(ctx) },
	}
	response, err := transport.RoundTrip(request)
	if err != nil {
		return answer, c.explain(err)
	}
	defer response.Body.Close()

	body := json.NewDecoder(io.LimitReader(response.Body, maxAnswer))
	if response.StatusCode == http.StatusOK {
		if err := body.Decode(&answer); err != nil {
			return answer, c.explain(err)
		}
		return answer, nil
	}
	var failure errorAnswer
	if body.Decode(&failure) != nil || failure.Error == "" {
		return answer, c.explain(fmt.Errorf("HTTP status %d", response.StatusCode))
	}
	lines := strings.Split(failure.Error, "\n")
	for i := range lines {
		lines[i] = escape(lines[i])
	}
	if err = errors.New(strings.Join(lines, "\n")); response.StatusCode == http.StatusBadRequest {
		err = InputError{err}
	}
	return answer, err
}

// dial asks the file system why a dial has failed, since Winsock reports a missing
// folder as a dead network.
func (c Client) dial(ctx context.Context) (net.Conn, error) {
	conn, err := new(net.Dialer).DialContext(ctx, "unix", c.Path)
	if err != nil {
		if _, statErr := os.Lstat(c.Path); errors.Is(statErr, fs.ErrNotExist) {
			return nil, statErr
		}
	}
	return conn, err
}

func (c Client) explain(err error) error {
	switch timeout, _ := errors.AsType[net.Error](err); {
	case errors.Is(err, fs.ErrNotExist), socket.IsRefused(err):
		return fmt.Errorf("%w at %s; is keyak-tunnel running, and was it started with this control socket?", ErrNotRunning, c.Path)
	case errors.Is(err, fs.ErrPermission), errors.Is(err, errno.EACCES):
		return fmt.Errorf("%s: permission denied; run this as root, or as the user that keyak-tunnel runs as", c.Path)
	case timeout != nil && timeout.Timeout():
		return fmt.Errorf("%s gave no answer in time; its process may be suspended or busy, and may still act on the request", c.Path)
	}
	return fmt.Errorf("%s does not answer as keyak-tunnel's control socket does: %s", c.Path, escape(err.Error()))
}
