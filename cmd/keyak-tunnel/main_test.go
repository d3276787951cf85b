package main

import (
	"errors"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

// programs are on the path of the tests.
var programs = map[string]func(){"keyak-tunnel": main}

func TestMain(m *testing.M) { testscript.Main(m, programs) }

func TestScripts(t *testing.T) {
	testscript.Run(t, testscript.Params{
		Dir: "testdata", RequireExplicitExec: true,
		Setup: func(env *testscript.Env) error {
			env.Setenv("GORACE", "atexit_sleep_ms=0")
			return nil
		},
		Condition: func(name string) (bool, error) {
			if name != "unixsockets" {
				return false, errors.New("unknown condition")
			}
			return testnet.HasUnixSockets(), nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"exits": exits, "keep": keep, "fill": fill, "await": await, "mode": mode,
		},
	})
}

// exits CODE ARGS... runs keyak-tunnel, which must end with that code.
func exits(ts *testscript.TestScript, _ bool, args []string) {
	err := ts.Exec("keyak-tunnel", args[1:]...)
	if exit, ok := errors.AsType[*exec.ExitError](err); !ok || strconv.Itoa(exit.ExitCode()) != args[0] {
		ts.Fatalf("got %v, want exit code %s", err, args[0])
	}
}

// keep NAME FILE puts the text of FILE, or stdout, in a variable.
func keep(ts *testscript.TestScript, _ bool, args []string) {
	ts.Setenv(args[0], strings.TrimSpace(ts.ReadFile(args[1])))
}

// fill FILE... replaces the variables in each file by their values.
func fill(ts *testscript.TestScript, _ bool, args []string) {
	for _, name := range args {
		ts.Check(os.WriteFile(ts.MkAbs(name), []byte(os.Expand(ts.ReadFile(name), ts.Getenv)), 0o600))
	}
}

// await FILE waits until it exists.
func await(ts *testscript.TestScript, _ bool, args []string) {
	for limit := time.Now().Add(time.Minute); time.Now().Before(limit); time.Sleep(5 * time.Millisecond) {
		if _, err := os.Lstat(ts.MkAbs(args[0])); err == nil {
			return
		}
	}
	ts.Fatalf("%s did not appear", args[0])
}

// mode MODE FILE checks its permissions.
func mode(ts *testscript.TestScript, _ bool, args []string) {
	info, err := os.Stat(ts.MkAbs(args[1]))
	if ts.Check(err); info.Mode().String() != args[0] {
		ts.Fatalf("the mode is %v, want %s", info.Mode(), args[0])
	}
}
