package layouttest

import (
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

const (
	root    = "../../.."
	module  = "github.com/keyaknet/keyaknet/"
	testkit = "internal/testkit"
	tunnel  = "cmd/keyak-tunnel"
	client  = tunnel + "/internal/client"
	server  = tunnel + "/internal/server"
)

// layers lists the folders from the top. A package belongs to the longest folder
// that holds it, and imports only from that folder and from lower layers.
var layers = [][]string{
	{"bench", "integration", "examples", "proof"},
	{testkit}, // it stands on the product, and the product never imports it
	{tunnel},
	{client, server},
	{tunnel + "/internal/admin"},
	{tunnel + "/internal/listen"},
	{tunnel + "/internal/report", tunnel + "/internal/lifecycle"},
	{tunnel + "/internal"},
	{"keyakgrpc", "keyakhttp"},
	{"mux"},
	{"resume"},
	{"channel"},
	{"handshake"},
	{"identity"},
	{"keyak", "sponge"},
	{"permutation"},
	{"internal"},
}

// A program that imports only light packages compiles nothing heavy.
var (
	light = []string{"channel", "resume", "mux"}
	heavy = regexp.MustCompile(`grpc|protobuf|websocket|cobra|pflag|toml|prometheus|opentelemetry`)
)

// A pkg leaves out what only its tests import. Paths within the module are relative.
type pkg struct {
	path    string
	imports []string // direct, and within the module
	deps    []string // all that it compiles
}

func place(path string) (folder string, layer int) {
	for i, folders := range layers {
		for _, f := range folders {
			if strings.HasPrefix(path+"/", f+"/") && len(f) > len(folder) {
				folder, layer = f, i
			}
		}
	}
	return folder, layer
}

func (p pkg) faults() (faults []string) {
	folder, layer := place(p.path)
	if folder == "" {
		return []string{p.path + " has no place in the layers"}
	}
	for _, path := range p.imports {
		switch to, toLayer := place(path); {
		case to == folder:
		case to == testkit && folder != "bench":
			faults = append(faults, fmt.Sprintf("%s imports %s, which is only for tests and bench", p.path, path))
		case toLayer <= layer:
			faults = append(faults, fmt.Sprintf("%s imports %s, which is not below it", p.path, path))
		}
	}
	for _, dep := range p.deps {
		if slices.Contains(light, folder) && heavy.MatchString(dep) {
			faults = append(faults, fmt.Sprintf("%s must stay light, and compiles %s", p.path, dep))
		}
	}
	return faults
}

func list(t *testing.T, goos string) (pkgs []pkg) {
	cmd := exec.Command("go", "list", "-buildvcs=false", "-f", `{{.ImportPath}};{{join .Imports " "}};{{join .Deps " "}}`, "./...")
	cmd.Dir, cmd.Env, cmd.Stderr = root, append(os.Environ(), "GOOS="+goos, "GOARCH=amd64"), t.Output()
	out, err := cmd.Output()
	if err != nil {
		t.Fatal(err)
	}
	for line := range strings.Lines(string(out)) {
		parts := strings.Split(line, ";")
		p := pkg{path: strings.TrimPrefix(parts[0], module), deps: strings.Fields(parts[2])}
		for path := range strings.FieldsSeq(parts[1]) {
			if path, ours := strings.CutPrefix(path, module); ours {
				p.imports = append(p.imports, path)
			}
		}
		pkgs = append(pkgs, p)
	}
	return pkgs
}

func TestImportsFollowTheLayers(t *testing.T) {
	// Listing the folders ourselves tells go test's cache what the result depends on.
	if err := filepath.WalkDir(root, func(_ string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() && entry.Name() == ".git" {
			return fs.SkipDir
		}
		return err
	}); err != nil {
		t.Fatal(err)
	}
	for _, goos := range []string{"linux", "darwin", "windows"} {
		pkgs := list(t, goos)
		if !slices.ContainsFunc(pkgs, func(p pkg) bool { return p.path == "channel" && slices.Contains(p.imports, "handshake") }) {
			t.Fatalf("%s: the list lacks an import that is known to exist", goos)
		}
		for _, p := range pkgs {
			for _, fault := range p.faults() {
				t.Errorf("%s: %s", goos, fault)
			}
		}
	}
}

func TestFaultsAreFound(t *testing.T) {
	for _, tt := range []struct{ path, imports, deps, want string }{
		{"mux", "resume channel internal/bufpool", "go.uber.org/zap", ""},
		{"bench", testkit + "/testnet keyak", "google.golang.org/grpc", ""},
		{testkit + "/a", testkit + "/b channel", "", ""},
		{client, tunnel + "/internal/wire", "github.com/spf13/cobra", ""},
		{"channel", "mux", "", "not below"},
		{"keyak", "keyakhttp", "", "not below"},
		{"internal/textfile", "permutation", "", "not below"},
		{client, server, "", "not below"},
		{server + "/sub", client, "", "not below"},
		{tunnel + "/internal/wire", server, "", "not below"},
		{tunnel + "/internal/link", tunnel + "/internal/report", "", "not below"},
		{tunnel + "/internal/report", tunnel + "/internal/lifecycle", "", "not below"},
		{"examples/chat", testkit + "/testnet", "", "only for tests"},
		{"internal/kernel", testkit + "/vectors", "", "only for tests"},
		{"resume", "", "github.com/coder/websocket", "stay light"},
		{"channel", "", "google.golang.org/grpc/codes", "stay light"},
		{"mux", "", "github.com/prometheus/procfs", "stay light"},
		{"keyakquic", "", "", "no place"},
	} {
		got := strings.Join(pkg{tt.path, strings.Fields(tt.imports), strings.Fields(tt.deps)}.faults(), "\n")
		if !strings.Contains(got, tt.want) || tt.want == "" && got != "" {
			t.Errorf("%v: got %q", tt, got)
		}
	}
}
