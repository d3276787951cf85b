//go:build unix

package integration

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

// A build is a source tree of this module, and the keyak-tunnel made from it.
type build struct{ name, dir, binary string }

// A promise returns the ways in which next lets down a user of released.
type promise func(s *site, released, next build) (breaks []string)

var promises = []struct {
	name  string
	check promise
	// What check must report about the release with firstReleaseFaults in it.
	finds []string
}{
	{"API", apiBreaks, []string{"AnyPeer: removed"}},
	{"flags", flagBreaks, []string{"client -D is --socks", "server --max-listeners", "ping --connect-timeout defaults to 10s"}},
	{"config keys", configKeyBreaks, []string{"a peer's max_listeners"}},
	{"peers", peerBreaks, []string{"plain: -L", "plain: -R", "plain: -D", "plain: -W", "plain: a denied -W", "with a PSK: ping"}},
	{"key files", keyFileBreaks, []string{"UTF-32BE: pubkey", "clean: ping"}},
	{"config files", configFileBreaks, []string{"code fence"}},
	{"rules", ruleBreaks, []string{
		`"localhost:*": listening on [::1]:0`, `"*:*": connecting to $DIR/a.sock`, `"127.0.0.1:0": the list of addresses`, `"127.0.0.1:0": -R localhost`,
	}},
}

// firstReleaseFaults break each promise. They are edits to the first release,
// whose text never changes.
var firstReleaseFaults = []struct{ file, from, to string }{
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
}

func TestReleasePromisesHold(t *testing.T) {
	for _, commit := range releasedCommits() {
		t.Run(commit[:7], func(t *testing.T) {
			released := checkOut(t, commit).compile(t)
			for _, p := range promises {
				t.Run(p.name, func(t *testing.T) {
					for _, broken := range p.check(newSite(t), released, today(t)) {
						t.Error(broken)
					}
				})
			}
		})
	}
}

func TestReleaseChecksFindFaults(t *testing.T) {
	if runtime.GOOS != "linux" || testing.Short() || testnet.RaceEnabled() {
		t.Skip("this is slow, needs Linux's list of sockets, and runs nothing that the race detector sees")
	}
	first := releasedCommits()[0]
	released, faulty := checkOut(t, first).compile(t), checkOut(t, first)
	faulty.name = "the faulty build"
	for _, f := range firstReleaseFaults {
		path := filepath.Join(faulty.dir, f.file)
		text := string(testnet.Must(os.ReadFile(path)))
		if !strings.Contains(text, f.from) {
			t.Fatalf("%s has no %q", f.file, f.from)
		}
		if err := os.WriteFile(path, []byte(strings.ReplaceAll(text, f.from, f.to)), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	faulty.compile(t)
	for _, p := range promises {
		t.Run(p.name, func(t *testing.T) {
			breaks := p.check(newSite(t), released, faulty)
			for _, want := range p.finds {
				if !slices.ContainsFunc(breaks, func(b string) bool { return strings.Contains(b, want) }) {
					t.Errorf("nothing about %s in:\n%s", want, strings.Join(breaks, "\n"))
				}
			}
		})
	}
}

func TestReleaseTestsNeedTheHistory(t *testing.T) {
	for required, want := range map[string]string{"": "--- SKIP", "1": "--- FAIL"} {
		cmd := exec.CommandContext(t.Context(), testnet.Must(os.Executable()), "-test.v", "-test.run", "^TestReleasePromisesHold$")
		cmd.Env = append(os.Environ(), "GIT_DIR="+t.TempDir(), "KEYAK_REQUIRE_TOOLS="+required)
		out, err := cmd.CombinedOutput()
		if text := string(out); !strings.Contains(text, want) || !strings.Contains(text, "git history") || (err == nil) != (required == "") {
			t.Errorf("with KEYAK_REQUIRE_TOOLS=%s: %v\n%s", required, err, out)
		}
	}
}

func releasedCommits() (commits []string) {
	for line := range strings.Lines(string(testnet.Must(os.ReadFile("testdata/released.txt")))) {
		line, _, _ = strings.Cut(line, "#")
		commits = append(commits, strings.Fields(line)...)
	}
	return commits
}

func today(t *testing.T) build {
	// go test reuses a result until something that the test itself has read
	// changes, and it does not see what the compiler read on the test's behalf.
	if err := filepath.WalkDir("..", func(_ string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() && entry.Name() == ".git" {
			return fs.SkipDir
		}
		return err
	}); err != nil {
		t.Fatal(err)
	}
	return build{"today's build", "..", binary}
}

// checkOut unpacks commit into a folder that lasts as long as t.
func checkOut(t *testing.T, commit string) build {
	dir := t.TempDir()
	archive := filepath.Join(dir, "source.tar")
	if err := runIn("..", "git", "archive", "--output", archive, commit); err != nil {
		giveUp := t.Skipf
		if os.Getenv("KEYAK_REQUIRE_TOOLS") == "1" {
			giveUp = t.Fatalf
		}
		giveUp(`release %.7s is not checked: that needs git and the git history (in a shallow clone, run "git fetch --unshallow"): %v`, commit, err)
	}
	if err := runIn(dir, "tar", "-xf", archive); err != nil {
		t.Fatal(err)
	}
	return build{commit[:7], dir, filepath.Join(dir, "keyak-tunnel")}
}

func (b build) compile(t *testing.T) build {
	if err := runIn(b.dir, "go", "build", "-buildvcs=false", "-o", b.binary, "./cmd/keyak-tunnel"); err != nil {
		t.Fatal(err)
	}
	return b
}

func runIn(dir, program string, args ...string) error {
	cmd := exec.Command(program, args...)
	cmd.Dir = dir
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w: %s", program, err, out)
	}
	return nil
}

// try runs b's keyak-tunnel to its end. An error holds its standard error.
func (s *site) try(b build, input string, args ...string) (string, error) {
	cmd := s.command(b.binary, args...)
	cmd.Stdin = strings.NewReader(input)
	out, err := cmd.Output()
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		err = fmt.Errorf("%w: %s", err, exit.Stderr)
	}
	return string(out), err
}

// stop kills p, and waits until its sockets are closed.
func (p *process) stop() {
	_ = p.cmd.Process.Kill() // it may have exited
	<-p.exited
}

// lost describes each thing that a release had, and a later build has not.
func lost(had, has []string) (breaks []string) {
	for _, thing := range had {
		if !slices.Contains(has, thing) {
			breaks = append(breaks, "gone: "+thing)
		}
	}
	return breaks
}
