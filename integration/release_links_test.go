//go:build unix

package integration

import (
	"cmp"
	"slices"
	"syscall"
	"testing"

	"golang.org/x/net/proxy"

	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

// A tunnelSetup gives the flags of a pair that has a -L, a -R and a -D to its target.
type tunnelSetup struct {
	scheme               string // of a WebSocket URL; none for TCP
	both, server, client []string
}

func (u tunnelSetup) url(address string) string {
	if u.scheme == "" {
		return address
	}
	return u.scheme + "://" + address + "/tunnel"
}

func (s *site) tunnelPair(server, client build, u tunnelSetup) *pair {
	p := &pair{site: s, target: s.listen()}
	if u.scheme == "wss" {
		s.certificate()
		u.server = slices.Concat(u.server, []string{"--tls-cert", "cert.pem", "--tls-key", "key.pem"})
		u.client = slices.Concat(u.client, []string{"--tls-ca", "cert.pem"})
	}
	p.server = p.startServer(server, u)
	address := p.server.address()
	if u.scheme != "" {
		address = hostOf(address)
	}
	p.relay = s.relayTo(address)
	forward := "127.0.0.1:0:" + p.target.Addr().String()
	args := s.clientArgs(u.url(p.relay.address), "-L", forward, "-R", forward, "-D", "127.0.0.1:0")
	p.client = s.start(s.command(client.binary, slices.Concat(args, u.both, u.client)...))
	return p
}

func (p *pair) startServer(b build, u tunnelSetup) *process {
	args := []string{"server", "--log-format", "json", "--listen", u.url("127.0.0.1:0"), "--key", "server.key", "--peer", p.clientKey,
		"--allow", p.target.Addr().String(), "--allow-listen", "127.0.0.1:0"}
	return p.start(p.command(b.binary, slices.Concat(args, u.both, u.server)...))
}

// forward returns where the client's TCP forward in a mode first listened.
func (p *pair) forward(mode string) string {
	p.Helper()
	parts := []string{`"msg":"forwarding"`, `"mode":"` + mode + `"`}
	if mode != "socks" {
		parts = append(parts, `"`+p.target.Addr().String()+`"`)
	}
	return p.client.awaitLog(parts...).Listen
}

// converseInEachMode opens a connection through -L, -R and -D.
func (p *pair) converseInEachMode() []conversation {
	p.Helper()
	all := p.converse(p.forward("local"), p.forward("reverse"))
	visitor := p.own(dialFrom("127.0.0.1", p.forward("socks")))
	_, err := testnet.Must(proxy.SOCKS5("tcp", "", nil, dialled{visitor})).Dial("tcp", p.target.Addr().String())
	p.check(err)
	return append(all, conversation{visitor, p.accept(p.target)})
}

// eachCarrier runs test for TCP and for WebSocket, with each build as the server.
func eachCarrier(t *testing.T, test func(s *site, server, client build, scheme string)) {
	t.Parallel()
	for carrier, scheme := range map[string]string{"tcp": "", "ws": "ws", "wss": "wss"} {
		inParallel(t, carrier, func(t *testing.T) {
			bothWaysRound(t, secondRelease, "server", func(s *site, server, client build) { test(s, server, client, scheme) })
		})
	}
}

func TestReleaseTunnelsResumeAfterACut(t *testing.T) {
	eachCarrier(t, func(s *site, server, client build, scheme string) {
		p := s.tunnelPair(server, client, tunnelSetup{scheme: scheme, both: longGrace})
		all := p.converseInEachMode()
		for _, end := range []*process{p.server, p.client} {
			end.awaitLog(`"msg":"link up"`, `"protocol":"keyak-tunnel/2"`, `"carrier":"`+cmp.Or(scheme, "tcp")+`"`)
		}
		p.wantCutSurvived(all, 1)
		p.wantCutSurvived(all, 1) // and so does the link that joined
		p.wantResetsPassed(p.forward("local"))
		p.wantResetsPassed(p.forward("reverse"))
		p.wantCleanEnds(all)
	})
}

func TestReleaseTunnelsRekey(t *testing.T) {
	eachCarrier(t, func(s *site, server, client build, scheme string) {
		// The client has to learn the interval from the server.
		p := s.tunnelPair(server, client, tunnelSetup{scheme: scheme, both: longGrace, server: []string{"--rekey-interval", "100ms"}})
		all := p.converseInEachMode()
		p.wantRekeyings(all)
		p.wantCleanEnds(all)
	})
}

func TestReleaseTunnelsUseSeveralLinks(t *testing.T) {
	t.Parallel()
	for _, mode := range []string{"local", "reverse"} {
		inParallel(t, mode, func(t *testing.T) {
			bothWaysRound(t, secondRelease, "server", func(s *site, server, client build) {
				p := s.tunnelPair(server, client, tunnelSetup{both: longGrace, client: []string{"--links", "3"}})
				p.server.awaitNthLog(3, `"msg":"link up"`)
				p.client.awaitNthLog(3, `"msg":"link up"`)
				all := p.converse(slices.Repeat([]string{p.forward(mode)}, 3)...)
				p.wantCutSurvived(all, 3)
				p.wantCleanEnds(all)
			})
		})
	}
}

func TestReleaseTunnelsMoveToAnotherServer(t *testing.T) {
	t.Parallel()
	for name, leave := range map[string]func(p *pair, open []conversation){
		"after a crash": func(p *pair, open []conversation) {
			p.server.stop()
			p.client.awaitLog(`"msg":"link unknown to the server that answers`)
			for _, c := range open {
				p.wantReset(c.visitor, c.served)
			}
		},
		"during a drain": func(p *pair, open []conversation) {
			p.server.signal(syscall.SIGTERM)
			p.client.awaitNthLog(2, `"msg":"link up"`)
			p.wantBulk(open)
			p.wantCleanEnds(open)
			p.server.wantExit(0)
		},
	} {
		inParallel(t, name, func(t *testing.T) {
			bothWaysRound(t, secondRelease, "server", func(s *site, server, client build) {
				u := tunnelSetup{both: []string{"--resume-grace", "1s"}}
				p := s.tunnelPair(server, client, u)
				open := p.converseInEachMode()
				p.relay.leadTo(p.startServer(server, u).address())
				leave(p, open)
				reverse := p.client.awaitNthLog(2, `"msg":"forwarding"`, `"mode":"reverse"`).Listen
				p.wantCleanEnds(p.converse(p.forward("local"), reverse))
			})
		})
	}
}
