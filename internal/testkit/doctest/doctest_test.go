package doctest

import (
	"os"
	"strings"
	"testing"
	"testing/fstest"
)

func TestDocs(t *testing.T) {
	const root = "../../.."
	if _, err := os.Stat(root + "/go.mod"); err != nil {
		t.Fatalf("this test must know the module's root: %v", err)
	}
	for _, fault := range check(t, root) {
		t.Error(fault)
	}
}

func TestCheckFindsFaults(t *testing.T) {
	goBlock := func(code string) string { return "```go\n" + code + "\n```\n" }
	for _, tt := range []struct{ name, page, want string }{
		{"copy", goBlock("x := 1\n    x++"), ""},
		{"changed copy", "text\n\n" + goBlock("x := 1\nx--"), `docs/a.md:3: this Go block is in no Go file. It follows lib.go until line 5 there, which is not "x--"`},
		{"line left out", goBlock("x := 1\nreturn x"), "in no Go file"},
		{"part of a line", goBlock("x :="), "No file has its first line"},
		{"copy from testdata", goBlock("never compiled"), "in no Go file"},
		{"block in a list", "- item\n\n  ~~~Go title\n  y := 2\n  ~~~\n", "docs/a.md:3: this Go block"},
		{"empty block", goBlock(""), "is empty"},
		{"other language", "```sh\nls [a](b)\n```\n", ""},
		{"program", goBlock("// Command x.\npackage main\n\nfunc main() {}"), ""},
		{"broken program", goBlock("package main\n\nfunc main() { missing() }"), "undefined: missing"},
		{"links", "# Here\n[a](../lib.go#L1) [b](../README.md#the-gomod-file-1) [c](#here) [d](https://example.com/x) `[e](f)`", ""},
		{"missing file", "\n\n[a](lib.go)", `docs/a.md:3: the link "lib.go" leads to no file`},
		{"missing image", "![a](b.png)", "leads to no file"},
		{"link in a table", "| a |\n|---|\n| [b](c.md) |\n", "docs/a.md:3: the link"},
		{"reference link", "[a]\n\n[a]: b.md\n", "leads to no file"},
		{"missing heading", "[a](../README.md#other)", "leads to no heading"},
		{"outside", "[a](../..)", "leaves the repository"},
	} {
		t.Run(tt.name, func(t *testing.T) {
			root := t.TempDir()
			if err := os.CopyFS(root, fstest.MapFS{
				"go.mod":        {Data: []byte("module lib\n")},
				"lib.go":        {Data: []byte("package lib\n\nfunc f() int {\n\tx := 1\n\tx++\n\treturn x\n}\n")},
				"testdata/a.go": {Data: []byte("never compiled\n")},
				"README.md":     {Data: []byte("# The `go.mod` file\n# The go.mod file\n")},
				"docs/a.md":     {Data: []byte(tt.page)},
			}); err != nil {
				t.Fatal(err)
			}
			got := strings.Join(check(t, root), "\n")
			if !strings.Contains(got, tt.want) || tt.want == "" && got != "" {
				t.Errorf("got %q, want %q", got, tt.want)
			}
		})
	}
}
