package integration

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/keyaknet/keyaknet/internal/testkit/testcert"
	"github.com/keyaknet/keyaknet/internal/testkit/wan"
)

// algorithms returns the kernel's "allowed" or "available" congestion controls.
func (s *site) algorithms(which string) []string {
	return strings.Fields(s.read("/proc/sys/net/ipv4/tcp_" + which + "_congestion_control"))
}

// renoNetwork has hosts whose connections begin with Reno, and may change to BBR.
func (s *site) renoNetwork() *wan.Network {
	s.tool("ip")
	if !slices.Contains(s.algorithms("allowed"), "bbr") {
		s.Skip("BBR is not loaded")
	}
	return wan.ForTest(s.T, wan.Link{Congestion: "reno"})
}

// withoutPrivileges are setpriv's arguments for a keyak-tunnel with no more capabilities than the units give.
func withoutPrivileges(args ...string) []string {
	return append([]string{"--bounding-set", "-all", "--inh-caps", "-all", binary}, args...)
}

// endOn starts one end, whose control socket is named after its role.
func (s *site) endOn(host *wan.Host, args []string) *process {
	role := args[0]
	if role == "client" {
		args = append(args, "-D", "0") // a client needs a forward
	}
	p := s.start(s.commandOn(host, s.tool("setpriv"), withoutPrivileges(append(args, "--control", role)...)...))
	p.awaitLog("control listening")
	return p
}

// congestion returns what one end sends with, once it has a link.
func (s *site) congestion(role string) string {
	s.Helper()
	var status struct{ Links []struct{ Congestion string } }
	s.await(role+"'s link to be open", func() bool {
		status.Links = nil
		s.check(json.Unmarshal([]byte(s.run(binary, "status", "--json", "--control", role)), &status))
		return len(status.Links) == 1 && status.Links[0].Congestion != ""
	})
	return status.Links[0].Congestion
}

func (s *site) wantCongestion(role, want string) {
	s.Helper()
	if got := s.congestion(role); got != want {
		s.Errorf("the %s sends with %s, want %s", role, got, want)
	}
}

func TestCongestionHoldsOnEveryCarrier(t *testing.T) {
	const at = "192.0.2.1:7400"
	for name, tt := range map[string]struct {
		link, want   string
		both, client []string
		oneHost      bool
	}{
		"tcp":             {link: at, want: "bbr"},
		"ws":              {link: "ws://" + at + "/", want: "bbr"},
		"wss":             {link: "wss://" + at + "/", want: "bbr", client: []string{"--tls-ca", "cert.pem"}},
		"no resuming":     {link: at, want: "bbr", both: []string{"--resume-timeout", "0"}},
		"system":          {link: at, want: "reno", both: []string{"--congestion", "system"}},
		"missing":         {link: at, want: "reno", both: []string{"--congestion", "nonesuch"}},
		"loopback":        {link: "127.0.0.1:7400", want: "reno", oneHost: true},
		"named, loopback": {link: "127.0.0.1:7400", want: "bbr", both: []string{"--congestion", "BBR"}, oneHost: true},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t)
			network, server := s.renoNetwork(), []string{"--listen", tt.link}
			clientHost, serverHost := network.Client, network.Server
			switch {
			case tt.oneHost:
				clientHost = serverHost
			case name == "wss":
				cert := testcert.New("192.0.2.1")
				s.write("cert.pem", string(cert.PEM)+string(cert.KeyPEM))
				server = append(server, "--tls-cert", "cert.pem", "--tls-key", "cert.pem")
			}
			s.endOn(serverHost, s.serverArgs(slices.Concat(server, tt.both)...))
			s.endOn(clientHost, s.clientArgs(tt.link, slices.Concat(tt.client, tt.both)...))
			s.wantCongestion("server", tt.want)
			s.wantCongestion("client", tt.want)
		})
	}
}

func TestCongestionHoldsOnTheWayToAProxy(t *testing.T) {
	s := newSite(t)
	network := s.renoNetwork()
	host := network.Server.Addr().String()
	s.start(s.commandOn(network.Server, s.tool("tinyproxy"), "-d", "-c", s.write("tinyproxy.conf", "Listen "+host+"\nPort 3128\nConnectPort 7400\n")))
	s.endOn(network.Server, s.serverArgs("--listen", "127.0.0.1:7400"))
	s.endOn(network.Client, s.clientArgs("127.0.0.1:7400", "--proxy", "http://"+host+":3128"))
	s.wantCongestion("client", "bbr")
	s.wantCongestion("server", "reno") // its hop, from the proxy, is on loopback
	s.wantText(s.run(binary, "status", "--control", "client"), "bbr")
}

func TestALinksNextConnectionFollowsAReloadedCongestion(t *testing.T) {
	s := newSite(t)
	network := s.renoNetwork()
	at := network.Server.Addr().String() + ":7400"
	settings := map[string]string{
		"server": fmt.Sprintf("listen = %q\nkey = 'server.key'\n[[peer]]\nkey = %q\n", at, s.clientKey),
		"client": fmt.Sprintf("server = %q\nkey = 'client.key'\nserver_key = %q\n", at, s.serverKey),
	}
	file := func(role, congestion string) string {
		return s.write(role+".toml", fmt.Sprintf("congestion = %q\nlog_format = 'json'\nrekey_interval = '500ms'\n%s", congestion, settings[role]))
	}
	server := s.endOn(network.Server, []string{"server", "--config", file("server", "system")})
	s.endOn(network.Client, []string{"client", "--config", file("client", "system")})
	s.wantCongestion("server", "reno")
	s.wantCongestion("client", "reno")
	for _, step := range []struct{ setting, want string }{{"auto", "bbr"}, {"system", "reno"}} {
		for _, role := range []string{"server", "client"} {
			file(role, step.setting)
			s.run(binary, "reload", "--control", role)
			s.await(role+" to send with "+step.want, func() bool { return s.congestion(role) == step.want })
		}
	}
	if n := len(server.logged("link up")); n != 1 {
		t.Errorf("%d links came up, want one that changes its connections", n)
	}
}

func TestCheckExplainsACongestionThatCannotBeHad(t *testing.T) {
	s := newSite(t)
	s.renoNetwork() // for root, since only root can give up its capabilities
	type outcome struct {
		code int
		text string
	}
	tests := map[string]outcome{
		"nonesuch":         {0, "modprobe tcp_nonesuch"},
		"bbr cubic":        {2, `want "auto", "system", or`},
		"sixteen_letters_": {2, `want "auto", "system", or`},
	}
	for _, name := range s.algorithms("available") {
		if !slices.Contains(s.algorithms("allowed"), name) {
			tests[name] = outcome{0, "add it to the sysctl net.ipv4.tcp_allowed_congestion_control"}
		}
	}
	for name, want := range tests {
		file := s.write("server.toml", fmt.Sprintf("listen = '127.0.0.1:0'\nkey = 'server.key'\ncongestion = %q\n", name))
		p := s.start(s.command(s.tool("setpriv"), withoutPrivileges("check", file)...))
		p.wantExit(want.code)
		s.wantText(p.log(), want.text)
	}
}
