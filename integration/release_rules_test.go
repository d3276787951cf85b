//go:build unix

package integration

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/prometheus/procfs"

	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

// $A and $B are the ports of two targets, in rising order, on every loopback address.
var (
	// Each of these is tried alone, as the peer's allow and as its allow_listen.
	sharedRules = []string{
		"", "*:*", "*:$A", "*:0", "localhost:*", "LocalHost:$A", "127.0.0.1:*", "127.0.0.1:0", "127.0.0.1:$A", "127.0.0.1:1-$A", "127.0.0.1:$A-$B",
		"127.0.0.0/8:*", "10.0.0.0/8:*", "0.0.0.0/0:*", "0.0.0.0:*", "[::1]:*", "[::]:*", "[::/0]:*", "[::ffff:127.0.0.1]:*",
		"$DIR/a.sock", "$DIR/*.sock", "$DIR/*/*", "$DIR/?.sock",
	}
	nameRules = []string{"local*:*", "*.internal:*", "*.localhost:*"} // for allow only

	connectProbes = []string{
		"127.0.0.1:$A", "127.0.0.1:$B", "127.0.0.2:$A", "[::1]:$A", "[::ffff:127.0.0.1]:$A", "0.0.0.0:$A", "localhost:$A", "LOCALHOST:$B",
		"$DIR/a.sock", "$DIR/sub/a.sock", "$DIR/sub/../a.sock",
	}
	listenProbes = []string{"127.0.0.1:0", "127.0.0.2:0", "[::1]:0", "0.0.0.0:0", "[::]:0", "*:0", "$DIR/r.sock", "$DIR/sub/r.sock"}
)

const refused = "refused"

// ruleBreaks has the released client make the same requests of both servers, under
// each rule, and compares what it gets.
func ruleBreaks(s *site, released, next build) (breaks []string) {
	fill := s.startRuleTargets()
	granted := 0
	for _, rule := range slices.Concat(sharedRules, nameRules) {
		s.writeRule(fill(rule), slices.Contains(sharedRules, rule))
		was, is := s.probe(released, released, fill), s.probe(next, released, fill)
		breaks = append(breaks, changedOutcomes(rule, was, is)...)
		for _, outcome := range was {
			if outcome != refused {
				granted++
			}
		}
		// A later client may ask for more under the name localhost, and must not get it.
		if was["listening on 127.0.0.1:0"] != refused && was["listening on [::1]:0"] == refused {
			if got := s.localhostListeners(next); slices.ContainsFunc(got, func(ip string) bool { return ip != "127.0.0.1" }) {
				breaks = append(breaks, fmt.Sprintf("%q: -R localhost listens on %v", rule, got))
			}
		}
	}
	if granted <= len(sharedRules)+len(nameRules) { // each rule has one answer that is no request's
		s.Fatal("the release granted nothing, so the probes do not work")
	}
	return breaks
}

// writeRule makes rule the only one in server.toml.
func (s *site) writeRule(rule string, alsoToListen bool) {
	file := fmt.Sprintf("listen = './link.sock'\nkey = 'server.key'\nlog_format = 'json'\n[[peer]]\nkey = %q\n", s.clientKey)
	if rule != "" {
		file += fmt.Sprintf("allow = %q\n", rule)
	}
	if rule != "" && alsoToListen {
		file += fmt.Sprintf("allow_listen = %q\n", rule)
	}
	s.write("server.toml", file)
}

func changedOutcomes(rule string, was, is map[string]string) (breaks []string) {
	for _, probe := range slices.Sorted(maps.Keys(was)) {
		if _, known := is[probe]; known && was[probe] != is[probe] {
			breaks = append(breaks, fmt.Sprintf("%q: %s was %s, and is %s", rule, probe, was[probe], is[probe]))
		}
	}
	return breaks
}

// startRuleTargets starts targets that say their names, and returns what fills in
// a rule or a probe.
func (s *site) startRuleTargets() (fill func(string) string) {
	s.check(os.Mkdir(filepath.Join(s.dir, "sub"), 0o700))
	for _, name := range []string{"a.sock", "sub/a.sock"} {
		s.answerWith(name, s.listenUnix(name))
	}
	ports := []int{s.loopbackTarget(), s.loopbackTarget()}
	return replacing("$DIR", s.dir, "$A", strconv.Itoa(slices.Min(ports)), "$B", strconv.Itoa(slices.Max(ports)))
}

// loopbackTarget takes one port, of TCP and UDP, on each loopback address that the probes
// name and the host has, so that no probe can reach another program.
func (s *site) loopbackTarget() (port int) {
	s.await("a port that is free on every loopback address", func() bool {
		port = 0
		for _, ip := range []string{"127.0.0.1", "127.0.0.2", "::1"} {
			ln, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.ParseIP(ip), Port: port})
			if err == nil {
				port = ln.Addr().(*net.TCPAddr).Port
				s.answerWith("port "+strconv.Itoa(port), ln)
				err = s.answerDatagrams(ln.Addr().String())
			}
			if errors.Is(err, syscall.EADDRINUSE) {
				return false
			}
		}
		return port != 0
	})
	return port
}

func (s *site) answerWith(name string, ln net.Listener) {
	stopped := testnet.Async(func() error {
		for {
			conn, err := ln.Accept()
			if err != nil {
				return err
			}
			_, _ = io.Copy(io.Discard, conn) // a close on unread data would be a reset
			_, _ = io.WriteString(conn, name)
			conn.Close()
		}
	})
	s.Cleanup(func() {
		ln.Close()
		_ = stopped()
	})
}

func (s *site) startRuleServer(b build) *process {
	server := s.start(s.command(b.binary, "server", "--config", "server.toml"))
	server.address()
	return server
}

// probe returns the outcome of each probe under server.toml.
func (s *site) probe(serverBuild, clientBuild build, fill func(string) string) map[string]string {
	server := s.startRuleServer(serverBuild)
	defer server.stop()
	// A number in its path tells each forward's log lines from the others'.
	socket := func(kind string, i int) string { return filepath.Join(s.dir, fmt.Sprintf("%s%d.sock", kind, i)) }
	args := s.clientArgs("./link.sock")
	for i, target := range connectProbes {
		args = append(args, "-L", socket("local", i)+":"+fill(target))
	}
	for i, address := range listenProbes {
		args = append(args, "-R", fill(address)+":"+socket("unused", i))
	}
	client := s.start(s.command(clientBuild.binary, args...))
	defer client.stop()

	outcomes := make(map[string]string)
	for i, address := range listenProbes {
		outcome := refused
		if client.awaitLog(socket("unused", i)).Msg == "forwarding" {
			outcome = "open"
			if info, err := os.Stat(fill(address)); err == nil {
				outcome += " with mode " + info.Mode().String()
			}
		}
		outcomes["listening on "+address] = outcome
	}
	server.noteListeners(outcomes)
	for i, target := range connectProbes {
		client.awaitLog(`"msg":"forwarding"`, socket("local", i))
		outcome := refused
		if answer, _ := visit("unix", socket("local", i), ""); answer != "" {
			outcome = "answered by " + answer
		}
		outcomes["connecting to "+target] = outcome
	}
	return outcomes
}

// localhostListeners returns where -R localhost listens when both ends are b.
func (s *site) localhostListeners(b build) []string {
	server := s.startRuleServer(b)
	defer server.stop()
	client := s.start(s.command(b.binary, s.clientArgs("./link.sock", "-R", "localhost:0:./a.sock")...))
	defer client.stop()
	_, port, err := net.SplitHostPort(client.forwardAddr())
	s.check(err)
	if answer, err := visit("tcp", "127.0.0.1:"+port, ""); answer != "a.sock" {
		s.Fatalf("-R localhost gives %q, %v", answer, err)
	}
	ips, _ := server.listeningIPs()
	return ips
}

func (p *process) noteListeners(outcomes map[string]string) {
	if ips, known := p.listeningIPs(); known {
		outcomes["the list of addresses listened on"] = fmt.Sprint(ips)
	}
}

// listeningIPs asks the kernel for the address of each of p's TCP listeners and
// unconnected UDP sockets. Only Linux tells, and of a process that forbids core
// dumps, only to root with CAP_SYS_PTRACE.
func (p *process) listeningIPs() (ips []string, known bool) {
	if runtime.GOOS != "linux" {
		return nil, false
	}
	const listening, unconnected = 10, 7 // TCP_LISTEN and TCP_CLOSE
	proc := testnet.Must(procfs.NewDefaultFS())
	descriptors, _ := testnet.Must(proc.Proc(p.cmd.Process.Pid)).FileDescriptorTargets()
	if !slices.ContainsFunc(descriptors, func(target string) bool { return strings.HasPrefix(target, "socket:") }) {
		p.site.Log("the addresses listened on are not checked: that needs root with CAP_SYS_PTRACE")
		return nil, false
	}
	add := func(sockets procfs.NetIPSocket, state uint64, suffix string) {
		for _, s := range sockets {
			if i := slices.Index(descriptors, fmt.Sprintf("socket:[%d]", s.Inode)); i >= 0 && s.St == state {
				ips, descriptors[i] = append(ips, s.LocalAddr.String()+suffix), "" // the table can repeat a line while it changes
			}
		}
	}
	tcp6, _ := proc.NetTCP6() //nolint:staticcheck // netlink is faster, but needs another module; the host may lack IPv6
	udp6, _ := proc.NetUDP6()
	add(procfs.NetIPSocket(append(testnet.Must(proc.NetTCP()), tcp6...)), listening, "") //nolint:staticcheck // as above
	add(procfs.NetIPSocket(append(testnet.Must(proc.NetUDP()), udp6...)), unconnected, "/udp")
	slices.Sort(ips)
	return ips, true
}
