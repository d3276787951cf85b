//go:build unix

package integration

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

// A meter measures work without a clock: it runs a build of the tunnel that counts
// the statements it executes, those of the TOML library included.
type meter struct {
	*site
	binary string
}

func newMeter(t *testing.T) meter {
	m := meter{site: newSite(t)}
	m.binary = filepath.Join(m.dir, "counting")
	m.output(exec.Command("go", "build", "-buildvcs=false", "-o", m.binary, "-covermode=atomic",
		"-coverpkg=../cmd/keyak-tunnel/...,../handshake,../internal/textfile,github.com/pelletier/go-toml/...", "../cmd/keyak-tunnel"))
	return m
}

// statements counts those of a run with args, which finish sees to its end.
func (m meter) statements(finish func(*process), args ...string) (sum int) {
	counters := testnet.Must(os.MkdirTemp(m.dir, "counters"))
	cmd := m.command(m.binary, args...)
	cmd.Env = append(cmd.Env, "GOCOVERDIR="+counters)
	finish(m.start(cmd))
	m.output(exec.Command("go", "tool", "covdata", "textfmt", "-i", counters, "-o", counters+".txt"))
	for line := range strings.Lines(m.read(counters + ".txt")) {
		if fields := strings.Fields(line); len(fields) == 3 { // a block, its statements, and its runs
			sum += testnet.Must(strconv.Atoi(fields[1])) * testnet.Must(strconv.Atoi(fields[2]))
		}
	}
	return sum
}

// wantLinear compares the second n items of a list with the first n. They cost the
// same if the work is linear, and up to three times as much if it is quadratic.
func (m meter) wantLinear(name string, cost func(items int) int) {
	const base, n = 50, 500 // base is past the number of faults that are reported
	few, some, many := cost(base), cost(base+n), cost(base+2*n)
	if first, second := some-few, many-some; first < n || second > first*5/4 {
		m.Errorf("%s: the first %d take %d statements, and the next %d", name, n, first, second)
	}
}

// repeated joins n copies of item, in which # becomes a number of four digits, and KEY a new key.
func repeated(n int, item string) string {
	var all strings.Builder
	for i := range n {
		text := strings.ReplaceAll(item, "#", strconv.Itoa(1000+i))
		if strings.Contains(text, "KEY") {
			text = strings.ReplaceAll(text, "KEY", testnet.Must(channel.GenerateKey()).Public().String())
		}
		all.WriteString(text)
	}
	return all.String()
}

// A list is a config file with room for items, wherever it has an item in angle brackets.
type list string

func (l list) with(n int) string {
	parts := strings.FieldsFunc(string(l), func(r rune) bool { return r == '<' || r == '>' })
	for i := 1; i < len(parts); i += 2 {
		parts[i] = repeated(n, parts[i])
	}
	return strings.Join(parts, "")
}

func TestCostIsLinearInEveryList(t *testing.T) {
	m := newMeter(t)
	const server = "listen = './link'\nkey = 'server.key'\n"
	client := list("server = './link'\nkey = 'client.key'\nserver_key = '" + m.serverKey + "'\n")
	peer := list("[[peer]]\nkey = '" + m.clientKey + "'\n")

	check := func(exitCode int, lists map[string]list) {
		for name, l := range lists {
			m.wantLinear(name, func(n int) int {
				return m.statements(func(p *process) { p.wantExit(exitCode) }, "check", m.write("t.toml", l.with(n)))
			})
		}
	}
	check(0, map[string]list{
		"forwards":            client + "local = [<'#:h:1',>]\nreverse = [<'#:h:1/udp',>]\nsocks = [<'./#',>]",
		"ranges":              client + "local = [<'#0-#3:h:1-4',>]",
		"hosts with one port": client + "local = [<'[fd00::#]:80:h:1',>]",
		"headers and servers": "key = 'client.key'\nserver = [<'ws://h#/',>]\nserver_key = [<'KEY',>]\nheader = [<'X-#: a',>]",
		"addresses":           "key = 'server.key'\nlisten = [<'localhost:#',>]\ntrusted_proxies = [<'fd00::#',>]",
		"rules":               server + peer + "allow = [<'h#:1',>]\nallow_listen = [<'*:#',>]\nallow_from = [<'fd00::#',>]",
		"peers and old keys":  server + "old_key = [<'server.key',>]\n<[[peer]]\nkey = 'KEY'\nallow = 'h:1'\n>",
		"inline peers":        server + "peer = [<{key = 'KEY'},>]",
	})
	check(2, map[string]list{
		"unknown keys":           server + "<k# = 1\n>",
		"unknown keys of a peer": server + peer + "<k# = 1\n>",
		"unknown sections":       server + "<[s#]\n>",
		"inline keys":            server + "a = {<k# = 1,>}",
		"values, then peers":     server + "a = [<{},>]\n<[[peer]]\n>",
	})

	m.wantLinear("peers and rules as flags", func(n int) int {
		args := strings.Fields("server --key server.key --listen ./none/link " + repeated(n, "--peer KEY --allow h#:1 "))
		return m.statements(func(p *process) { p.wantExit(1) }, args...)
	})

	// The reload keeps the items with h, and replaces those with old.
	for role, l := range map[string]list{
		"client": client + "local = [<'./#:h:1',>]\nreverse = [<'#:h:1', '#:old:1/udp',>]",
		"server": server + "<[[peer]]\nkey = 'KEY'\nallow = ['h:1', 'old:1']\n>",
	} {
		m.wantLinear(fmt.Sprintf("a %s's reload", role), func(n int) int {
			text := "control = 'control'\nlog_format = 'json'\n" + l.with(n)
			return m.statements(func(p *process) {
				p.awaitLog("control listening")
				m.write("t.toml", strings.ReplaceAll(text, "old:1", "new:1"))
				m.run(binary, "reload", "--control", "control")
				p.signal(syscall.SIGTERM)
				p.wantExit(0)
			}, role, "--config", m.write("t.toml", text))
		})
	}
}
