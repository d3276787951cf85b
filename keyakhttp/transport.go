package keyakhttp

import (
	"net"
	"net/http"
	"slices"
	"time"

	"github.com/keyaknet/keyaknet/channel"
)

const (
	protoHTTP1 = "http/1.1"
	protoHTTP2 = "h2"
)

// NewTransport returns a transport whose every connection is a channel, made
// with a copy of cfg. That holds for https:// URLs as for http:// ones, after a
// redirect, and in a Clone. It ignores the environment's proxies. A fault in cfg
// fails each request.
//
// It speaks HTTP/2 if cfg.NextProtos has "h2" and not "http/1.1", and else
// HTTP/1.1, since net/http lets only TLS choose a version for each connection.
//
// Its limits start as those of [http.DefaultTransport], and may be changed.
// DialContext and DialTLSContext are the encryption: leave them as they are.
func NewTransport(cfg *channel.Config) *http.Transport {
	cfg = cfg.Clone()
	protocols := new(http.Protocols)
	if cfg != nil && slices.Contains(cfg.NextProtos, protoHTTP2) {
		if slices.Contains(cfg.NextProtos, protoHTTP1) {
			// Offer only what we will speak.
			cfg.NextProtos = slices.DeleteFunc(cfg.NextProtos, func(name string) bool { return name == protoHTTP2 })
		} else {
			// To net/http, whatever is not TLS is unencrypted.
			protocols.SetUnencryptedHTTP2(true)
		}
	}
	protocols.SetHTTP1(!protocols.UnencryptedHTTP2())

	dialer := &channel.Dialer{NetDialer: &net.Dialer{Timeout: 30 * time.Second}, Config: cfg}
	return &http.Transport{
		DialContext:           dialer.DialContext,
		DialTLSContext:        dialer.DialContext,
		Protocols:             protocols,
		MaxIdleConns:          100,
		IdleConnTimeout:       90 * time.Second,
		ExpectContinueTimeout: time.Second,
	}
}
