//go:build unix

package integration

import (
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

// An edit puts a fault into a release, whose text never changes.
type edit struct{ file, from, to string }

const tunnelDir = "cmd/keyak-tunnel/internal/" // since the second release

// faults break each promise.
var faults = map[release]struct {
	edits []edit
	finds map[string][]string // what each promise's check must then report
}{
	firstRelease: {[]edit{
		{"channel/config.go", "AnyPeer", "EveryPeer"},
		{"internal/tunnel/config/client.go", `Short: "D"`, `Short: "S"`},
		{"internal/tunnel/config/server.go", `"max_listeners"`, `"max_ports"`},
		{"internal/tunnel/config/options.go", `Default: "10s"`, `Default: "11s"`},
		{"internal/tunnel/server_link.go", "case peer.SendProxyProtocol", "case !peer.SendProxyProtocol"},
		{"internal/tunnel/client_reverse.go", "if cfg.SendProxyProtocol", "if !cfg.SendProxyProtocol"},
		{"internal/tunnel/server_reverse.go", "ln, err := s.Network", `if extra, err := net.Listen("tcp", "127.0.0.2:0"); err == nil { go extra.Accept() }; ln, err := s.Network`},
		{"cmd/keyak-tunnel/main.go", "return exitTarget", "return exitFailure"},
		{"handshake/keytext.go", "key: %w\", err)\n\t}\n\treturn data", "key: %w\", err)\n\t}\n\tdata[0]++\n\treturn data"},
		{"internal/textfile/textfile.go", "utf32.BigEndian", "utf32.LittleEndian"},
		{"internal/tunnel/config/file.go", "text = unpaste(text)", ""},
		{"internal/tunnel/policy/policy.go", `r.name, r.network = "", netip.MustParsePrefix("127.0.0.1/32")`, `r.name, r.anyHost = "", true`},
		{"internal/tunnel/policy/policy.go", "return glob(r.socket", "return r.anyHost || glob(r.socket"},
	}, map[string][]string{
		"API":          {"AnyPeer: removed"},
		"flags":        {"client -D is --socks", "server --max-listeners", "ping --connect-timeout defaults to 10s"},
		"config keys":  {"a peer's max_listeners"},
		"peers":        {"plain: -L", "plain: -R", "plain: -D", "plain: -W", "plain: a denied -W", "with a PSK: ping"},
		"key files":    {"UTF-32BE: pubkey", "clean: ping"},
		"config files": {"code fence"},
		"rules": {
			`"localhost:*": listening on [::1]:0`, `"*:*": connecting to $DIR/a.sock`, `"127.0.0.1:0": the list of addresses`, `"127.0.0.1:0": -R localhost`,
		},
	}},
	secondRelease: {[]edit{
		{tunnelDir + "policy/policy.go", "r.udp == a.UDP && ", ""},
		{tunnelDir + "policy/policy.go", `r.name, r.network = "", netip.MustParsePrefix("127.0.0.1/32")`, `r.name, r.anyHost = "", true`},
		{tunnelDir + "policy/policy.go", "len(ns) == 0 || ", "len(ns) >= 0 || "},
		{tunnelDir + "policy/policy.go", `strings.Contains(r.socket, "*")`, "false"},
		{tunnelDir + "control/status.go", `json:"dialled,omitempty"`, `json:"dialed,omitempty"`},
		{tunnelDir + "control/status.go", `json:"format"`, `json:"format,string"`},
		{tunnelDir + "control/status.go", "/ 1e6", "/ 1e3"},
		{tunnelDir + "control/status.go", "int64 `json:\"sent\"`\n\tReceived int64 `json:\"received\"`", "int64 `json:\"received\"`\n\tReceived int64 `json:\"sent\"`"},
		{tunnelDir + "control/status.go", "return []T{}", "return nil"},
		{tunnelDir + "control/server.go", "http.StatusBadRequest", "http.StatusNotFound"},
		{"channel/peerfile.go", "unicode.Is(unicode.Cf, r)", "false"},
		{"channel/peerfile.go", "textfile.Decode(file)", "textfile.Decode(file[:min(len(file), 1<<20)])"},
	}, map[string][]string{
		"UDP rules": {
			`"*:*": sending to 127.0.0.1:$A`, `"127.0.0.1:*": listening on 127.0.0.1:0`, `"*:*/udp": connecting to 127.0.0.1:$A`,
			`"localhost:*/udp": listening on *:0`, `"localhost:*/udp": the list of addresses`,
		},
		"settings": {"local serves 127.0.0.2", "reverse serves 127.0.0.2", "a datagram from 127.0.0.2", "the control socket"},
		"control JSON": {
			`.dialled is "127.0.0.1"`, "format is 1", "uptime is its age", "links[].away is a time", "connections[local tcp].sent", "links[].received",
			"links is a list of 0", "the status code is 400",
		},
		"peer list": {"zero-width space", "a large fleet"},
	}},
}

func TestReleaseChecksFindFaults(t *testing.T) {
	if runtime.GOOS != "linux" || testing.Short() || testnet.RaceEnabled() {
		t.Skip("this is slow, needs Linux's list of sockets, and runs nothing that the race detector sees")
	}
	t.Parallel()
	for r, f := range faults {
		inParallel(t, r.String(), func(t *testing.T) {
			released, faulty := r.build(t), r.edited(t, f.edits)
			for name, finds := range f.finds {
				inParallel(t, name, func(t *testing.T) {
					breaks := promises[name].check(newSite(t), released, faulty)
					for _, want := range finds {
						if !slices.ContainsFunc(breaks, func(b string) bool { return strings.Contains(b, want) }) {
							t.Errorf("nothing about %s in:\n%s", want, strings.Join(breaks, "\n"))
						}
					}
				})
			}
		})
	}
}

func (r release) edited(t *testing.T, edits []edit) build {
	b := r.checkOut(t, filepath.Join(t.TempDir(), "source"))
	b.name = "the faulty build"
	for _, e := range edits {
		path := filepath.Join(b.dir, e.file)
		text := string(testnet.Must(os.ReadFile(path)))
		if !strings.Contains(text, e.from) {
			t.Fatalf("%s has no %q", e.file, e.from)
		}
		if err := os.WriteFile(path, []byte(strings.ReplaceAll(text, e.from, e.to)), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	return b.compile(t)
}
