//go:build unix

package integration

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

func TestExampleSettingsAreValidWithEveryLineSwitchedOn(t *testing.T) {
	s := newSite(t)
	keys := strings.NewReplacer("SERVER_KEY", s.serverKey, "CLIENT_KEY", s.clientKey)
	s.writeCertificates()
	for role, want := range map[string]string{"server": "2 peers,", "client": "3 forwards,"} {
		text := keys.Replace(s.read("../deploy/examples/" + role + ".toml"))
		s.run(binary, "check", s.write("as-shipped.toml", text))
		text = regexp.MustCompile(`(?m)^#(\S)`).ReplaceAllString(text, "$1")
		if got := s.run(binary, "check", s.write("switched-on.toml", text)); !strings.Contains(got, want) {
			t.Errorf("%s: got %q", role, got)
		}
		folder := regexp.MustCompile(`RuntimeDirectory=(.*)`).FindStringSubmatch(s.read("../deploy/keyak-tunnel-" + role + ".service"))[1]
		if !strings.Contains(text, `control = "/run/`+folder+"/") {
			t.Errorf("%s: the control socket is not in the one folder that the unit may write to", role)
		}
	}
}

// The scripts find nothing on their path but stand-ins, which note each call.
func TestPackageScriptsStopOnlyOnRemovalAndStartNothing(t *testing.T) {
	const (
		reload   = "systemctl daemon-reload\n"
		sysusers = "systemd-sysusers keyak-tunnel.conf\n"
		stop     = "systemctl disable --now keyak-tunnel-client.service\nsystemctl disable --now keyak-tunnel-server.service\n"

		running    = "systemctl=0 systemd-sysusers=0"
		notRunning = "systemctl=1 systemd-sysusers=0"
	)
	for _, tt := range []struct{ call, exitCodes, want string }{
		{"postinstall configure", running, sysusers + reload},
		{"postinstall 2", notRunning, sysusers + reload},
		{"postinstall 1", "useradd=0 getent=0", "getent passwd keyak-tunnel\n"},
		{"postinstall 1", "useradd=0 getent=2", "getent passwd keyak-tunnel\n" +
			"useradd --system --user-group --no-create-home --home-dir / --shell /usr/sbin/nologin keyak-tunnel\n"},
		{"postinstall 1", "modprobe=1 systemctl=0", "modprobe tcp_bbr\n" + reload},
		{"postinstall 1", "", ""},
		{"preremove upgrade", running, ""},
		{"preremove 1", running, ""},
		{"preremove remove", running, stop},
		{"preremove 0", notRunning, stop},
		{"postremove purge", notRunning, reload},
	} {
		s := &site{T: t, dir: t.TempDir()}
		calls := s.write("calls", "")
		for standIn := range strings.FieldsSeq(tt.exitCodes) {
			name, code, _ := strings.Cut(standIn, "=")
			s.check(os.Chmod(s.write(name, "#!/bin/sh\necho "+name+` "$@" >>calls; exit `+code), 0o700))
		}
		script, argument, _ := strings.Cut(tt.call, " ")
		cmd := s.command("/bin/sh", testnet.Must(filepath.Abs("../deploy/package/"+script)), argument)
		cmd.Env = []string{"PATH=" + s.dir}
		if s.output(cmd); s.read(calls) != tt.want {
			t.Errorf("%s with %q made the calls:\n%s", tt.call, tt.exitCodes, s.read(calls))
		}
	}
}
