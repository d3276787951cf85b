package socks

import (
	"bytes"
	"io"
	"strings"
	"testing"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
)

type duplex struct {
	io.Reader
	io.Writer
}

const hello, welcome = "\x05\x02\x02\x00", "\x05\x00"

var cases = []struct{ name, in, target, fault, answer string }{
	{"IPv4", hello + "\x05\x01\x00\x01\x7f\x00\x00\x01\x00\x50", "127.0.0.1:80", "", welcome},
	{"IPv6", hello + "\x05\x01\x00\x04" + strings.Repeat("\x00", 15) + "\x01\x22\xb8", "[::1]:8888", "", welcome},
	{"name", hello + "\x05\x01\x00\x03\x02DB\x00\x50", "db:80", "", welcome},
	{"a name is never a socket", hello + "\x05\x01\x00\x03\x02/a\x00\x50", "", "host name", welcome + "\x05\x04"},
	{"BIND", hello + "\x05\x02\x00\x03\x01a\x00\x50", "", "only CONNECT", welcome + "\x05\x07"},
	{"address type", hello + "\x05\x01\x00\x09", "", "address type", welcome + "\x05\x08"},
	{"password only", "\x05\x01\x02", "", "authentication", "\x05\xff"},
	{"SOCKS4", "\x04\x01\x00\x50\x0a\x00\x00\x01me\x00", "10.0.0.1:80", "", ""},
	{"SOCKS4a", "\x04\x01\x00\x50\x00\x00\x00\x07\x00DB\x00", "db:80", "", ""},
	{"SOCKS4a with an IPv6 address", "\x04\x01\x00\x50\x00\x00\x00\x01\x00::1\x00", "[::1]:80", "", ""},
	{"SOCKS4a with a path", "\x04\x01\x00\x50\x00\x00\x00\x01\x00/a\x00", "", "host name", "\x00\x5b"},
	{"SOCKS4 BIND", "\x04\x02\x00\x50\x0a\x00\x00\x01\x00", "", "only CONNECT", "\x00\x5b"},
	{"SOCKS4 has no UDP", "\x04\x03\x00\x50\x0a\x00\x00\x01\x00", "", "only CONNECT", "\x00\x5b"},
	{"SOCKS4 with an endless user", "\x04\x01\x00\x50\x0a\x00\x00\x01" + strings.Repeat("u", 256), "", "longer than", "\x00\x5b"},
	{"HTTP", "CONNECT a:1 HTTP/1.1\r\n", "", "socks5h://", ""},
}

func TestRequests(t *testing.T) {
	for _, tt := range cases {
		t.Run(tt.name, func(t *testing.T) {
			in, out := bytes.NewBufferString(tt.in+"data"), new(bytes.Buffer)
			req, err := ReadRequest(duplex{in, out})
			target := req.Target
			if !strings.HasPrefix(out.String(), tt.answer) {
				t.Errorf("answered %q, want %q", out, tt.answer)
			}
			if tt.fault != "" {
				if err == nil || !strings.Contains(err.Error(), tt.fault) {
					t.Errorf("got %v, want %q", err, tt.fault)
				}
			} else if err != nil || target.String() != tt.target || in.String() != "data" {
				t.Errorf("got %v, %v, leaving %q", target, err, in)
			}
		})
	}
}

func FuzzReadRequest(f *testing.F) {
	for _, tt := range cases {
		f.Add([]byte(tt.in))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		req, err := ReadRequest(duplex{bytes.NewReader(data), io.Discard})
		target := req.Target
		if err != nil || req.Associate {
			return
		}
		if again, err := endpoint.ParseTarget(target.String()); err != nil || again != target || again.IsUnix() {
			t.Errorf("the server would read %#v as %#v, %v", target, again, err)
		}
	})
}
