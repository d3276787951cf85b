package main

import (
	"bufio"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"strings"
	"sync"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

var faults = map[string]func(){
	"panic":          func() { panic("on purpose") },
	"fatal-error":    func() { new(sync.Mutex).Unlock() },
	"stack-overflow": func() { debug.SetMaxStack(1 << 20); os.Exit(recurse(0)) },
	"SIGABRT":        func() { _ = syscall.Kill(os.Getpid(), syscall.SIGABRT) },
	"SIGQUIT":        func() { _ = syscall.Kill(os.Getpid(), syscall.SIGQUIT) },
	"SIGSEGV":        func() { _ = syscall.Kill(os.Getpid(), syscall.SIGSEGV) },
}

func recurse(depth int) int {
	if depth < 0 {
		return 0
	}
	return recurse(depth+1) + 1
}

// faulty-tunnel is keyak-tunnel, until its input names a fault.
func init() {
	programs["faulty-tunnel"] = func() {
		go func() {
			var name string
			_, _ = fmt.Scan(&name)
			fmt.Println(testnet.Must(unix.PrctlRetInt(unix.PR_GET_DUMPABLE, 0, 0, 0, 0)))
			faults[name]()
		}()
		main()
	}
}

// The units restart after any end but exit codes 0 and 2 and an orderly signal.
func TestACrashEndsBySIGABRTAndLeavesNoCore(t *testing.T) {
	dir := t.TempDir()
	if err := testnet.Must(channel.GenerateKey()).Save(filepath.Join(dir, "a.key")); err != nil {
		t.Fatal(err)
	}
	other := testnet.Must(channel.GenerateKey()).Public().String()
	for role, args := range map[string]string{
		"server": "--listen 127.0.0.1:0",
		"client": "--server ./none --server-key " + other + " -D 127.0.0.1:0",
	} {
		for fault := range faults {
			t.Run(role+"/"+fault, func(t *testing.T) {
				t.Parallel()
				// env undoes what a shell does to a background job, which ignores SIGQUIT.
				script := `ulimit -c "$(ulimit -H -c)"; exec env --default-signal faulty-tunnel ` + role + " --key a.key " + args
				cmd := exec.CommandContext(t.Context(), "/bin/sh", "-c", script)
				var dumpable, log strings.Builder
				cmd.Dir, cmd.Stdout = dir, &dumpable
				input, output := testnet.Must(cmd.StdinPipe()), testnet.Must(cmd.StderrPipe())
				if err := cmd.Start(); err != nil {
					t.Fatal(err)
				}
				for lines := bufio.NewScanner(output); lines.Scan(); log.WriteString(lines.Text() + "\n") {
					if log.Len() == 0 { // it has read its key
						_, _ = fmt.Fprintln(input, fault)
					}
				}
				_ = cmd.Wait()
				status := cmd.ProcessState.Sys().(syscall.WaitStatus)
				if status.Signal() != syscall.SIGABRT || status.CoreDump() || dumpable.String() != "0\n" || !strings.Contains(log.String(), "goroutine ") {
					t.Errorf("got %v, dumpable %q, and the log:\n%.1000s", cmd.ProcessState, &dumpable, &log)
				}
			})
		}
	}
}
