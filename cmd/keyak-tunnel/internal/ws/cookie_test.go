package ws

import (
	"net/http"
	"strings"
	"testing"

	"golang.org/x/net/http/httpguts"
)

func afterAnswer(header string, setCookies ...string) string {
	return updateCookies(header, (&http.Response{Header: http.Header{"Set-Cookie": setCookies}}).Cookies())
}

func TestCookiesFollowTheAnswers(t *testing.T) {
	for _, tt := range []struct{ before, set, want string }{
		{"", "SRV=a; path=/; HttpOnly", "SRV=a"},
		{"SRV=a", "", "SRV=a"},
		{"SRV=a; x=1", "SRV=b", "x=1; SRV=b"},
		{"SRV=a; x=1", "SRV=; Max-Age=0", "x=1"},
		{"", `SRV="a"`, `SRV="a"`},
		{"SRV=a", "big=" + strings.Repeat("x", maxCookies), "SRV=a"},
		{"SRV=a", "bad=\x1b[2J", "SRV=a"},
	} {
		if got := afterAnswer(tt.before, tt.set); got != tt.want {
			t.Errorf("%q, then %.40q: got %q, want %q", tt.before, tt.set, got, tt.want)
		}
	}
}

func FuzzCookies(f *testing.F) {
	f.Add("a=1; Secure", `b="2"`)
	f.Fuzz(func(t *testing.T, first, second string) {
		got := afterAnswer(afterAnswer("", first), second)
		if len(got) > maxCookies || !httpguts.ValidHeaderFieldValue(got) {
			t.Errorf("got the header %q", got)
		}
	})
}
