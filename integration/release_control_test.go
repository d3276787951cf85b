//go:build unix

package integration

import (
	"encoding/json"
	"errors"
	"fmt"
	"os/exec"
	"strings"
	"testing"
)

// A controlled is a pair that runs from files, each end with a control socket. The
// server's peers are "laptop", which is the client, and "spare".
type controlled struct {
	pair
	serverFile, clientFile string // as they were at the start
	spareKey               string
}

// controlledPair gives the client a -L and a -R to the target. more adds to the
// peer's rules or the client's forwards by the name of the list.
func (s *site) controlledPair(b build, more map[string]string) *controlled {
	p := &controlled{pair: pair{site: s, target: s.listen()}, spareKey: s.keygen("spare.key")}
	const common = "key = '%[1]s.key'\ncontrol = './%[1]s.sock'\nlog_format = 'json'\nresume_grace = '1m'\n"
	p.serverFile = fmt.Sprintf(common+"listen = '127.0.0.1:0'\n[[peer]]\nname = 'spare'\nkey = %[2]q\n"+
		"[[peer]]\nname = 'laptop'\nkey = %[3]q\nallow = [%[4]q, %[5]s]\nallow_listen = ['127.0.0.1:*', %[6]s]\n",
		"server", p.spareKey, s.clientKey, p.target.Addr(), more["allow"], more["allow_listen"])
	p.server = s.start(s.command(b.binary, "server", "--config", s.write("server.toml", p.serverFile)))
	p.relay = s.relayTo(p.server.address())
	p.clientFile = fmt.Sprintf(common+"server = %[2]q\nserver_key = %[3]q\nsocks = '127.0.0.1:0'\nlocal = [%[4]q, %[5]s]\nreverse = [%[4]q, %[6]s]\n",
		"client", p.relay.address, s.serverKey, "127.0.0.1:0:"+p.target.Addr().String(), more["local"], more["reverse"])
	p.client = s.start(s.command(b.binary, "client", "--config", s.write("client.toml", p.clientFile)))
	return p
}

// wantCommand checks a command's exit code, and that it prints each of parts.
func (s *site) wantCommand(b build, args []string, code int, parts ...string) (printed string) {
	s.Helper()
	out, err := s.command(b.binary, args...).CombinedOutput()
	got := 0
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		got, err = exit.ExitCode(), nil
	}
	if err != nil || got != code {
		s.Fatalf("%v: exit code %d, want %d: %v\n%s", args, got, code, err, out)
	}
	for _, part := range parts {
		s.wantText(string(out), part)
	}
	return string(out)
}

func TestReleaseCommandsSteerAProcess(t *testing.T) {
	t.Parallel()
	for _, role := range []string{"server", "client"} {
		inParallel(t, role, func(t *testing.T) {
			bothWaysRound(t, secondRelease, "command", func(s *site, command, running build) {
				p := s.controlledPair(running, nil)
				open := p.converse(p.forward("local"), p.forward("reverse"))
				process, file, peer := p.server, p.serverFile, "laptop"
				if role == "client" {
					process, file, peer = p.client, p.clientFile, p.relay.address
				}
				at := func(args ...string) []string { return append(args, "--control", role+".sock") }

				s.wantCommand(command, at("status"), 0, "keyak-tunnel "+role, "ready, with 1 link and 2 connections", peer, p.target.Addr().String())
				s.wantCommand(command, []string{"status", "--config", role + ".toml", peer}, 0, p.forward("reverse"))
				var status struct{ Peers []struct{ Name string } }
				s.check(json.Unmarshal([]byte(s.wantCommand(command, at("status", "--json", peer), 0)), &status))
				if len(status.Peers) != 1 || status.Peers[0].Name != peer {
					s.Errorf("status --json %s lists %v", peer, status.Peers)
				}
				s.wantCommand(command, at("status", "nobody"), 2)

				s.write(role+".toml", "no_such_key = 1\n"+file)
				s.wantCommand(command, at("reload"), 2, role+".toml:1")
				s.wantCommand(command, at("status"), 0, "no_such_key")
				if role == "client" {
					s.write("client.toml", strings.Replace(file, "socks = '127.0.0.1:0'", fmt.Sprintf("socks = %q", p.target.Addr()), 1))
					s.wantCommand(command, at("reload"), 1, "in use")
				}
				s.write(role+".toml", strings.Replace(file, "'json'", "'text'", 1))
				s.wantCommand(command, at("reload"), 0, "log_format", "restart")
				p.wantBulk(open)

				s.wantCommand(command, at("drop", "nobody"), 2)
				s.wantCommand(command, at("drop", peer), 0, "dropped 1 link")
				for _, c := range open {
					s.wantReset(c.visitor, c.served)
				}
				p.client.awaitNthLog(2, `"msg":"link up"`)
				p.converse(p.forward("local"))

				process.stop()
				s.wantCommand(command, at("status"), 3)
			})
		})
	}
}
