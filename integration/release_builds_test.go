//go:build unix

package integration

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

// A release is a place in testdata/released.txt. A test names the release that
// brought its subject, and so covers each later one as soon as that is listed.
type release int

const (
	firstRelease release = iota
	secondRelease
)

var releasedCommits = sync.OnceValue(func() (commits []string) {
	for line := range strings.Lines(string(testnet.Must(os.ReadFile("testdata/released.txt")))) {
		line, _, _ = strings.Cut(line, "#")
		commits = append(commits, strings.Fields(line)...)
	}
	return commits
})

func (r release) String() string { return releasedCommits()[r][:7] }

// A build is a source tree of this module, and the keyak-tunnel made from it.
type build struct {
	name, dir, binary string
	release           release
}

// has reports whether b has what r brought.
func (b build) has(r release) bool { return b.release >= r }

// eachRelease runs test in parallel for since and each later release.
func eachRelease(t *testing.T, since release, test func(t *testing.T, released build)) {
	for r := since; int(r) < len(releasedCommits()); r++ {
		inParallel(t, r.String(), func(t *testing.T) { test(t, r.build(t)) })
	}
}

// bothWaysRound is eachRelease for a test of two builds: one is the release, and the
// other today's. The released one plays role, and then the other part.
func bothWaysRound(t *testing.T, since release, role string, test func(s *site, inRole, other build)) {
	eachRelease(t, since, func(t *testing.T, released build) {
		inParallel(t, "released "+role, func(t *testing.T) { test(newSite(t), released, today()) })
		inParallel(t, "today's "+role, func(t *testing.T) { test(newSite(t), today(), released) })
	})
}

func inParallel(t *testing.T, name string, test func(*testing.T)) {
	t.Run(name, func(t *testing.T) {
		t.Parallel()
		test(t)
	})
}

var today = sync.OnceValue(func() build {
	// go test reuses a result until something that the test itself has read
	// changes, and it does not see what the compiler read on the test's behalf.
	if err := filepath.WalkDir("..", func(_ string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() && entry.Name() == ".git" {
			return fs.SkipDir
		}
		return err
	}); err != nil {
		panic(err)
	}
	return build{"today's build", "..", binary, release(len(releasedCommits()))}
})

// build returns r as it was released. All tests share it.
func (r release) build(t *testing.T) build {
	return r.checkOut(t, filepath.Join(filepath.Dir(binary), r.String())).compile(t)
}

// checkOut unpacks r into dir.
func (r release) checkOut(t *testing.T, dir string) build {
	archive := dir + ".tar"
	if err := runOnce("..", "git", "archive", "--prefix", filepath.Base(dir)+"/", "--output", archive, releasedCommits()[r]); err != nil {
		giveUp := t.Skipf
		if os.Getenv("KEYAK_REQUIRE_TOOLS") == "1" {
			giveUp = t.Fatalf
		}
		giveUp(`release %v is not checked: that needs git and the git history (in a shallow clone, run "git fetch --unshallow"): %v`, r, err)
	}
	if err := runOnce(filepath.Dir(dir), "tar", "-xf", archive); err != nil {
		t.Fatal(err)
	}
	return build{r.String(), dir, filepath.Join(dir, "keyak-tunnel"), r}
}

func (b build) compile(t *testing.T) build {
	b.goBuild(t, b.binary, "./cmd/keyak-tunnel")
	return b
}

// programFiles are the parts of testdata/program, each with the release that it needs.
var programFiles = []struct {
	name  string
	since release
}{
	{"main.go", firstRelease}, {"forward.go", firstRelease}, {"session.go", firstRelease},
	{"resume.go", secondRelease}, {"service.go", secondRelease}, {"peerlist.go", secondRelease},
}

// program returns the path of testdata/program, built on b's library.
func (b build) program(t *testing.T) string {
	var files []string
	for _, file := range programFiles {
		if b.has(file.since) {
			files = append(files, testnet.Must(filepath.Abs("testdata/program/"+file.name)))
		}
	}
	path := filepath.Join(filepath.Dir(b.binary), "program")
	b.goBuild(t, path, files...)
	return path
}

func (b build) goBuild(t *testing.T, output string, sources ...string) {
	if err := runOnce(b.dir, "go", append([]string{"build", "-buildvcs=false", "-o", output}, sources...)...); err != nil {
		t.Fatal(err)
	}
}

var commandsRun sync.Map // from a command line to its func() error

// runOnce runs a command in dir. Later calls with the same arguments share its result.
func runOnce(dir, program string, args ...string) error {
	result, _ := commandsRun.LoadOrStore(fmt.Sprint(dir, program, args), sync.OnceValue(func() error {
		cmd := exec.Command(program, args...)
		cmd.Dir = dir
		if out, err := cmd.CombinedOutput(); err != nil {
			return fmt.Errorf("%s: %w: %s", program, err, out)
		}
		return nil
	}))
	return result.(func() error)()
}

// try runs b's keyak-tunnel to its end. An error holds its standard error.
func (s *site) try(b build, input string, args ...string) (string, error) {
	return s.tryProgram(b.binary, input, args...)
}

func (s *site) tryProgram(program, input string, args ...string) (string, error) {
	cmd := s.command(program, args...)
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
