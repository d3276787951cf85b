//go:build unix

package integration

import (
	"errors"
	"maps"
	"net"
	"os"
	"slices"
	"time"

	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

var (
	// Each of these is tried as the sharedRules are. Those without /udp must allow no UDP.
	udpRules = []string{
		"", "*:*", "127.0.0.1:*", "*:*/udp", "*:$A/udp", "localhost:*/udp", "127.0.0.1:*/udp", "127.0.0.1:0/udp", "127.0.0.1:1-$A/udp",
		"127.0.0.0/8:*/udp", "10.0.0.0/8:*/udp", "0.0.0.0/0:*/udp", "0.0.0.0:*/udp", "[::1]:*/udp", "[::]:*/udp",
	}

	// The client logs only ten failed flows in a row.
	sendProbes      = []string{"127.0.0.1:$A", "127.0.0.1:$B", "127.0.0.2:$A", "[::1]:$A", "0.0.0.0:$A", "localhost:$A"}
	udpListenProbes = []string{"127.0.0.1:0", "127.0.0.2:0", "localhost:0", "[::1]:0", "0.0.0.0:0", "[::]:0", "*:0"}
)

// udpRuleBreaks is ruleBreaks for UDP. It makes the probes of TCP too, which a rule
// for UDP must not allow.
func udpRuleBreaks(s *site, released, next build) (breaks []string) {
	fill := s.startRuleTargets()
	var seen []string
	for _, rule := range udpRules {
		s.writeRule(fill(rule), true)
		was := s.probeUDP(released, released, fill)
		breaks = append(breaks, changedOutcomes(rule, was, s.probeUDP(next, released, fill))...)
		seen = slices.AppendSeq(seen, maps.Values(was))
	}
	if missing := lost([]string{refused, "open", fill("answered by 127.0.0.1:$A")}, seen); missing != nil {
		s.Fatalf("the probes do not work on the release: %q", missing)
	}
	s.writeRule("*:*/udp", true)
	return append(breaks, changedOutcomes("*:*/udp", s.probe(released, released, fill), s.probe(next, released, fill))...)
}

// answerDatagrams answers each datagram to address with that address.
func (s *site) answerDatagrams(address string) error {
	conn, err := net.ListenPacket("udp", address)
	if err != nil {
		return err
	}
	stopped := testnet.Async(func() error {
		for {
			_, source, err := conn.ReadFrom(make([]byte, 1))
			if err != nil {
				return err
			}
			_, _ = conn.WriteTo([]byte(address), source)
		}
	})
	s.Cleanup(func() {
		_ = conn.Close()
		_ = stopped()
	})
	return nil
}

// probeUDP returns the outcome of each probe of UDP under server.toml.
func (s *site) probeUDP(serverBuild, clientBuild build, fill func(string) string) map[string]string {
	server := s.startRuleServer(serverBuild)
	defer server.stop()
	// Its target tells each forward's log lines from the others'.
	args, unused := s.clientArgs("./link.sock"), make(map[string]string)
	for _, target := range sendProbes {
		args = append(args, "-L", "127.0.0.1:0:"+fill(target)+"/udp")
	}
	for _, address := range udpListenProbes {
		unused[address] = s.listenUDP().LocalAddr().String() + "/udp"
		args = append(args, "-R", address+":"+unused[address])
	}
	client := s.start(s.command(clientBuild.binary, args...))
	defer client.stop()

	outcomes := make(map[string]string)
	for _, address := range udpListenProbes {
		outcome := refused
		if client.awaitLog(`"target":"`+unused[address]).Msg == "forwarding" {
			outcome = "open"
		}
		outcomes["listening on "+address] = outcome
	}
	server.noteListeners(outcomes)
	for _, target := range sendProbes {
		outcomes["sending to "+target] = s.sendThrough(client, `"target":"`+fill(target)+`/udp"`)
	}
	return outcomes
}

// sendThrough sends to the client's forward whose log lines have mark, until the
// target answers or the client gives up.
func (s *site) sendThrough(client *process, mark string) (outcome string) {
	visitor, err := net.Dial("udp", udpAddress(client.awaitLog(`"msg":"forwarding"`, mark).Listen).String())
	s.check(err)
	defer visitor.Close()
	answer := make([]byte, 100)
	s.await("an answer or a refusal for "+mark, func() bool {
		s.check(errors.Join(testnet.Write(visitor, []byte{1}), visitor.SetReadDeadline(time.Now().Add(10*time.Millisecond))))
		if n, err := visitor.Read(answer); !errors.Is(err, os.ErrDeadlineExceeded) {
			s.check(err)
			outcome = "answered by " + string(answer[:n])
		} else if client.logged(`"end":"denied"`, mark) != nil {
			outcome = refused
		} else if client.logged(`"end":"unreachable"`, mark) != nil { // the host may lack the address
			outcome = "unreachable"
		}
		return outcome != ""
	})
	return outcome
}
