package keyakhttp_test

import (
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/keyaknet/keyaknet/channel"
)

type transportKey struct{}

// endings are the ways in which a handler that has sent "half" can go on.
var endings = map[string]func(http.ResponseWriter, *http.Request){
	"whole": func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "done") },
	"link cut": func(_ http.ResponseWriter, r *http.Request) {
		r.Context().Value(transportKey{}).(net.Conn).Close()
	},
	"panic": func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) },
	"server closed": func(_ http.ResponseWriter, r *http.Request) {
		_ = r.Context().Value(http.ServerContextKey).(*http.Server).Close()
	},
	"write timeout": func(w http.ResponseWriter, _ *http.Request) {
		time.Sleep(time.Hour)
		_, _ = io.WriteString(w, "done")
	},
}

func halfServer(header http.Header, ending func(http.ResponseWriter, *http.Request)) *http.Server {
	return &http.Server{
		WriteTimeout: time.Minute,
		ConnContext: func(ctx context.Context, c net.Conn) context.Context {
			return context.WithValue(ctx, transportKey{}, c.(*channel.Conn).NetConn())
		},
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			for name := range header {
				w.Header().Set(name, header.Get(name))
			}
			sendNow(w, "half")
			time.Sleep(time.Second)
			ending(w, r)
		}),
	}
}

func TestCutResponseNeverLooksWhole(t *testing.T) {
	eachVersion(t, func(t *testing.T, proto string) {
		for framing, header := range map[string]http.Header{
			"length":      {"Content-Length": {"8"}},
			"chunks":      {},
			"until close": {"Transfer-Encoding": {"identity"}},
		} {
			for name, ending := range endings {
				t.Run(framing+"/"+name, func(t *testing.T) {
					synctest.Test(t, func(t *testing.T) {
						got, err := get(&http.Client{Transport: simulate(t, halfServer(header, ending), proto)}, "http://server")
						if name == "whole" && (got != "halfdone" || err != nil) || name != "whole" && (got != "half" || err == nil) {
							t.Errorf("got %q, %v", got, err)
						}
						time.Sleep(2 * time.Hour) // for the handler
					})
				})
			}
		}
	})
}

func TestCutHTTP10ResponseNeverLooksWhole(t *testing.T) {
	for name, ending := range endings {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				conn := must(simulate(t, halfServer(nil, ending), "http/1.1").DialContext(t.Context(), "", ""))
				defer conn.Close()
				must(io.WriteString(conn, "GET / HTTP/1.0\r\n\r\n"))
				wantEnd, wantErr := "half", channel.ErrTruncated
				if name == "whole" {
					wantEnd, wantErr = "halfdone", nil
				}
				if got, err := io.ReadAll(conn); !strings.HasSuffix(string(got), wantEnd) || !errors.Is(err, wantErr) {
					t.Errorf("got %q, %v", got, err)
				}
			})
		})
	}
}

// A Write that times out may have taken all its bytes, which a later deadline
// sends on. The channel is then in order, but net/http has dropped the rest.
func TestWriteTimeoutOnASlowReaderNeverLooksWhole(t *testing.T) {
	piece := strings.Repeat("x", 32<<10)
	for name, send := range map[string]func(io.Writer){
		"Write":    func(w io.Writer) { _, _ = io.WriteString(w, piece) },
		"ReadFrom": func(w io.Writer) { _, _ = w.(io.ReaderFrom).ReadFrom(strings.NewReader(piece)) },
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				srv := halfServer(nil, func(w http.ResponseWriter, _ *http.Request) {
					for start := time.Now(); time.Since(start) == 0; {
						send(w)
					}
				})
				conn := must(simulate(t, srv, "http/1.1").DialContext(t.Context(), "", ""))
				defer conn.Close()
				must(io.WriteString(conn, "GET / HTTP/1.0\r\n\r\n"))
				time.Sleep(srv.WriteTimeout + time.Second)
				if _, err := io.ReadAll(conn); !errors.Is(err, channel.ErrTruncated) {
					t.Errorf("got %v, want ErrTruncated", err)
				}
			})
		})
	}
}
