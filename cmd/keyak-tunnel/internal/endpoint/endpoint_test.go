package endpoint

import (
	"strings"
	"testing"
	"unicode"
)

var goodForwards = []struct {
	mode                 Mode
	spec, listen, target string
}{
	{Local, "5432:db.internal:5432", "localhost:5432", "db.internal:5432"},
	{Local, "localhost:80:DB.Internal:81", "localhost:80", "db.internal:81"},
	{Local, "*:80:h:81", "*:80", "h:81"},
	{Local, ":80:h:81", "*:80", "h:81"},
	{Local, "[::1]:8888:[0:0::1]:8888", "[::1]:8888", "[::1]:8888"},
	{Local, "0:[::ffff:10.0.0.1]:22", "localhost:0", "10.0.0.1:22"},
	{Local, "80:[fe80::1%eth0]:80", "localhost:80", "[fe80::1%eth0]:80"},
	{Local, "80:/run/a/../b.sock", "localhost:80", "/run/b.sock"},
	{Local, "10.0.0.1:80:/run/b.sock", "10.0.0.1:80", "/run/b.sock"},
	{Local, "run/a.sock:h:80", "./run/a.sock", "h:80"},
	{Local, "[C:/run/a.sock]:/b", "C:/run/a.sock", "/b"},
	{Reverse, "8080:localhost:80", "localhost:8080", "localhost:80"},
	{Reverse, "/run/a.sock:./b.sock", "/run/a.sock", "./b.sock"},
	{SOCKS, "1080", "localhost:1080", ":0"},
	{SOCKS, "[::1]:1080", "[::1]:1080", ":0"},
	{SOCKS, "/run/socks", "/run/socks", ":0"},
}

func TestForwardsInOpenSSHSyntax(t *testing.T) {
	for _, tt := range goodForwards {
		f, err := ParseForward(tt.mode, tt.spec)
		if err != nil || f.Listen.String() != tt.listen || f.Target.String() != tt.target {
			t.Errorf("%v %q = %v to %v, %v; want %s to %s", tt.mode, tt.spec, f.Listen, f.Target, err, tt.listen, tt.target)
		}
	}
}

func TestBadForwardsNameTheFault(t *testing.T) {
	for _, tt := range []struct {
		mode       Mode
		spec, want string
	}{
		{Local, "", "want [BIND:]PORT:HOST:PORT"},
		{Local, "80:host", "want [BIND:]PORT:HOST:PORT"},
		{Local, "::1:8888:h:80", "in brackets"},
		{Local, "8888:::1:80", "in brackets"},
		{Local, "[::1:80:h:80", "has no ]"},
		{Local, "[::1]80:h:80", "colon after ]"},
		{Local, "80:h:http", "not a number"},
		{Local, "65536:h:80", "not a number"},
		{Local, "80:h:0", "port 0"},
		{Local, "80::80", "host is missing"},
		{Local, "80:127.1:80", "not an IP address"},
		{Local, "80:010.0.0.1:80", "not an IP address"},
		{Local, "80:a b:80", "host name"},
		{Local, "80:./b.sock", "must be absolute"},
		{Local, "80:/a\nb", "unprintable"},
		{Local, "80:/" + strings.Repeat("x", 200), "longer than"},
		{Reverse, "1080", "fixed target"},
		{Reverse, "example.org:80:h:80", "only on an IP address"},
		{SOCKS, "::1:1080", "in brackets"},
	} {
		if _, err := ParseForward(tt.mode, tt.spec); err == nil || !strings.Contains(err.Error(), tt.want) {
			t.Errorf("%v %q: got %v, want %q", tt.mode, tt.spec, err, tt.want)
		}
	}
}

func TestBadAddressesNameTheFault(t *testing.T) {
	for text, want := range map[string]string{
		"::1:8888":     "in brackets",
		"host":         "want HOST:PORT",
		"tcp://h:80":   "not a URL",
		"h://x":        "not a URL",
		"*:80":         "host name",
		"[::1%\x1b]:1": "host name",
	} {
		if _, err := ParseTarget(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

// checkCanonical holds a parsed address to the promise in Addr's comment.
func checkCanonical(t *testing.T, a Addr, parse func(string) (Addr, error)) {
	t.Helper()
	if again, err := parse(a.String()); err != nil || again != a {
		t.Errorf("%#v reads back as %#v, %v", a, again, err)
	}
	if strings.ContainsFunc(a.String(), func(r rune) bool { return !unicode.IsPrint(r) }) {
		t.Errorf("%q is not printable", a)
	}
}

func FuzzAddr(f *testing.F) {
	for _, tt := range goodForwards {
		f.Add(tt.listen)
		f.Add(tt.target)
	}
	f.Fuzz(func(t *testing.T, s string) {
		for _, parse := range []func(string) (Addr, error){ParseTarget, ParseListen} {
			if a, err := parse(s); err == nil {
				checkCanonical(t, a, parse)
			}
		}
	})
}

func FuzzForward(f *testing.F) {
	for _, tt := range goodForwards {
		f.Add(tt.spec)
	}
	f.Fuzz(func(t *testing.T, spec string) {
		for _, mode := range []Mode{Local, Reverse, SOCKS} {
			fw, err := ParseForward(mode, spec)
			if err != nil {
				continue
			}
			checkCanonical(t, fw.Listen, ParseListen)
			if mode != SOCKS {
				checkCanonical(t, fw.Target, ParseTarget)
			}
		}
	})
}
