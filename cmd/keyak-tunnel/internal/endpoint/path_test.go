package endpoint

import (
	"runtime"
	"strings"
	"testing"
)

// wantParsed checks a parser's result against want, or its error against a part of it.
func wantParsed(t *testing.T, text, got string, err error, want string) {
	t.Helper()
	if part, fails := strings.CutPrefix(want, "error: "); fails != (err != nil) || fails && !strings.Contains(err.Error(), part) || !fails && got != want {
		t.Errorf("%s: got %q, %v; want %q", text, got, err, want)
	}
}

func hereOrOnWindows(elsewhere, windows string) string {
	if runtime.GOOS == "windows" {
		return windows
	}
	return elsewhere
}

func TestWindowsPathsAsAddresses(t *testing.T) {
	const noPath = "error: want HOST:PORT"
	for text, want := range map[string]string{
		`C:\run\app.sock`:   "C:/run/app.sock",
		`c:/run\app.sock`:   "c:/run/app.sock",
		`C:\..\app.sock`:    "C:/app.sock",
		`C:/run/..\apart\s`: "C:/apart/s", // or the rule C:/run/* would cover it
		`/run/..\apart\s`:   hereOrOnWindows(`/run/..\apart\s`, "/apart/s"),
		`.\app.sock`:        hereOrOnWindows(noPath, "./app.sock"),
		`..\app.sock`:       hereOrOnWindows(noPath, "../app.sock"),
		`\run\app.sock`:     hereOrOnWindows(noPath, "/run/app.sock"),
		`\\.\pipe\engine`:   hereOrOnWindows(noPath, "error: a named pipe"),
		`c:80`:              "c:80",
	} {
		for _, parse := range []func(string) (Addr, error){ParseTarget, ParseListen} {
			a, err := parse(text)
			wantParsed(t, text, a.String(), err, want)
		}
	}
}

func TestWindowsPathsInForwards(t *testing.T) {
	for spec, want := range map[string]string{
		`C:\run\db.sock:db:5432`:     "C:/run/db.sock to db:5432",
		`C:/run/db.sock:db:5432`:     "C:/run/db.sock to db:5432",
		`8080:C:\run\app.sock`:       "localhost:8080 to C:/run/app.sock",
		`[::1]:8080:C:/run/app.sock`: "[::1]:8080 to C:/run/app.sock",
		`C:\a.sock:D:\b.sock`:        "C:/a.sock to D:/b.sock",
		`C:\a.sock:/run/b.sock`:      "C:/a.sock to /run/b.sock",
		`1:/run/b.sock`:              "localhost:1 to /run/b.sock",
		`8080:c:80`:                  "localhost:8080 to c:80",
		`\run\db.sock:db:5432`:       hereOrOnWindows("error: is not a number", "/run/db.sock to db:5432"),
		`C:\dns.sock:db:53/udp`:      "error: UDP cannot go with a socket's path",
	} {
		for _, mode := range []Mode{Local, Reverse} {
			var got string
			forwards, err := ParseForwards(mode, spec)
			for _, f := range forwards {
				got += f.Listen.String() + " to " + f.Target.String()
			}
			wantParsed(t, spec, got, err, want)
		}
	}
	for spec, want := range map[string]string{
		`C:\run\socks`: "C:/run/socks",
		`run\socks`:    hereOrOnWindows("error: is not a number", "./run/socks"),
	} {
		f, err := ParseForward(SOCKS, spec)
		wantParsed(t, spec, f.Listen.String(), err, want)
	}
}
