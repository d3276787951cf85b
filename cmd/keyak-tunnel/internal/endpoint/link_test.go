package endpoint

import (
	"fmt"
	"strings"
	"testing"
)

var linkURLs = []struct {
	text   string
	listen bool
	want   string // the URL and its socket, or a part of the error
}{
	{"wss://Example.COM", false, "wss://example.com/ at example.com:443"},
	{"WS://example.com/a/B?token=hunter2", false, "ws://example.com/a/B at example.com:80"},
	{"ws://example.com:443/%2Fé", false, "ws://example.com:443/"},
	{"wss://[::1]:8443/t", false, "wss://[::1]:8443/t at [::1]:8443"},
	{"ws://[fe80::1%25eth0]/t", false, "ws://[fe80::1%25eth0]/t at [fe80::1%eth0]:80"},
	{"ws://:8080/t", true, "ws://*:8080/t at *:8080"},
	{"wss://*/t", true, "wss://*/t at *:443"},
	{"ws://localhost:0", true, "ws://localhost:0/ at localhost:0"},
	{"ws://:8080/t", false, "the host is missing"},
	{"ws://a:0/t", false, "port 0"},
	{"ws://a:65536/t", false, "up to 65535"},
	{"ws://a/t?token=hunter2", true, "only the path"},
	{"https://a/t?hunter2", false, "write wss:// in place of https://"},
	{"http://a/t", true, "write ws:// in place of http://"},
	{"tcp://a:1", false, "ws:// or wss://"},
	{"wss://me:hunter2@a/", false, "Authorization"},
	{"wss://me:hunter2/x@a/", false, "not a valid URL"},
	{"wss://a/my tunnel", false, "%20"},
	{"wss://a/t#hunter2", false, "%23"},
}

func parserOf(listen bool) func(string) (LinkAddr, error) {
	if listen {
		return ParseListenURL
	}
	return ParseServerURL
}

func TestLinkURLs(t *testing.T) {
	for _, tt := range linkURLs {
		a, err := parserOf(tt.listen)(tt.text)
		got := fmt.Sprint(a, " at ", a.Addr)
		if err != nil {
			got = err.Error()
		}
		if !strings.Contains(got, tt.want) || strings.Contains(got, "hunter2") {
			t.Errorf("%s: got %q, want %q", tt.text, got, tt.want)
		}
	}
}

func FuzzLinkURL(f *testing.F) {
	for _, tt := range linkURLs {
		f.Add(tt.text, tt.listen)
	}
	f.Fuzz(func(t *testing.T, text string, listen bool) {
		a, err := parserOf(listen)(text)
		if err != nil {
			return
		}
		a.Query = ""
		again, err := parserOf(listen)(a.String())
		if err != nil || again != a || a.IsUnix() || strings.ContainsFunc(a.String(), func(r rune) bool { return r <= ' ' || r > '~' }) {
			t.Errorf("%q parses as %q, and that as %q, %v", text, a, again, err)
		}
	})
}
