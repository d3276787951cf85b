package ws

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"regexp"
	"time"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
	"github.com/keyaknet/keyaknet/internal/errno"
)

// ErrMismatch matches a failed upgrade in which the other end was there, but was not
// what this end is set up for. A lost connection or a 5xx status does not match.
var ErrMismatch = errors.New("websocket")

func mismatch(format string, args ...any) error {
	return fmt.Errorf("%w: %w", ErrMismatch, fmt.Errorf(format, args...))
}

// A clipped error has a short text. crypto/tls quotes as much of a hello as it is sent.
type clipped struct{ error }

func (e clipped) Error() string { return fmt.Sprintf("%.300s", e.error) }
func (e clipped) Unwrap() error { return e.error }

var (
	errNeedsTLS = mismatch("the server speaks TLS; write wss:// in place of ws://")
	errNotHTTP  = mismatch("the answer is not HTTP; check the port, and for a server that does not listen on a URL give only HOST:PORT")
)

func explainTLS(err error) error {
	const hint = "; if that lasts, the server may need only HOST:PORT"
	fault := socket.CertificateFault(err)
	record, notTLS := errors.AsType[tls.RecordHeaderError](err)
	switch {
	case fault != nil:
		return mismatch("%w", fault)
	case notTLS && string(record.RecordHeader[:]) == "HTTP/":
		return mismatch("the server speaks plain HTTP; write ws:// in place of wss://, or check the port")
	case notTLS:
		return mismatch("the server does not speak TLS; check the port")
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		return errors.New("websocket: the server hung up during the TLS handshake" + hint)
	case errors.Is(err, errno.ECONNRESET), errors.Is(err, errno.ECONNABORTED): // Windows says either
		return fmt.Errorf("websocket: TLS handshake: %w"+hint, err)
	}
	return fmt.Errorf("websocket: TLS handshake: %w", clipped{err})
}

// explainSilence is for an error that came before the end of the answer's header.
func explainSilence(err error, server endpoint.LinkAddr) error {
	if errors.Is(err, ErrMismatch) {
		return err
	}
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		err = errors.New("the server hung up")
	}
	if server.Carrier == endpoint.WS {
		return fmt.Errorf("websocket: no HTTP answer: %w; if that lasts, the server may need wss://, or only HOST:PORT", err)
	}
	return fmt.Errorf("websocket: no HTTP answer: %w", err)
}

// wantsTLS matches what nginx, Go's servers and Apache say, with a 400, to plain HTTP
// on a port for TLS.
var wantsTLS = regexp.MustCompile(`HTTP request was sent to HTTPS|HTTP request to an HTTPS|plain HTTP to an SSL`)

func (x *exchange) explainStatus(resp *http.Response) error {
	code, plain := resp.StatusCode, x.server.Carrier == endpoint.WS
	// The peer's own words for the status could be anything.
	status := fmt.Sprintf("the answer is %d %s", code, http.StatusText(code))
	location, err := resp.Location()
	switch {
	case code/100 == 3 && err == nil:
		return mismatch("%s, to %s", status, explainRedirect(location, x.server))
	case code == http.StatusBadRequest && plain && wantsTLS.Match(x.startOfBody(resp)):
		return errNeedsTLS
	case code == http.StatusNotFound:
		return mismatch("%s; check the path, and that a web proxy passes on the Upgrade and Connection headers", status)
	case code == http.StatusUnauthorized, code == http.StatusForbidden:
		return mismatch("%s; if a gateway wants a token, check the setting header", status)
	case code/100 == 2:
		return mismatch("%s, not an upgrade; check that the path leads to keyak-tunnel", status)
	case code >= http.StatusBadGateway && code <= http.StatusGatewayTimeout:
		return fmt.Errorf("websocket: %s: a web proxy cannot reach the server behind it", status)
	case code/100 == 5:
		return fmt.Errorf("websocket: %s", status)
	}
	return mismatch("%s", status)
}

func (x *exchange) startOfBody(resp *http.Response) []byte {
	_ = x.stream.SetReadDeadline(time.Now().Add(time.Second))
	start, _ := io.ReadAll(io.LimitReader(resp.Body, 1024))
	return start
}

func explainRedirect(to *url.URL, from endpoint.LinkAddr) string {
	advice := "redirects are not followed, so give the final URL, or a header that the gateway accepts"
	if from.Carrier == endpoint.WS && to.Scheme == "https" && to.Hostname() == from.Host {
		advice = "write wss:// in place of ws://"
	}
	// A login page's query repeats the request, tokens included.
	return fmt.Sprintf("%.200q; %s", &url.URL{Scheme: to.Scheme, Host: to.Host, Path: to.Path}, advice)
}
