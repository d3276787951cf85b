package doctest

import (
	"errors"
	"fmt"
	"go/parser"
	"go/token"
	"io/fs"
	"maps"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

const blockAdvice = `Put the code in an Example function or under examples/, and copy whole, consecutive lines
from there (indentation may differ). Or make the block a whole program, with "package main".`

// check returns the faults in the pages of the module at root, each as
// "file:line: what to do".
func check(t *testing.T, root string) (faults []string) {
	t.Helper()
	files := os.DirFS(root)
	sources, err := readSources(files)
	if err != nil {
		t.Fatal(err)
	}
	readme, _ := fs.Glob(files, "README.md") // only a bad pattern is an error
	docs, _ := fs.Glob(files, "docs/*.md")
	for _, name := range append(readme, docs...) {
		p, err := readPage(filepath.Join(root, name))
		if err != nil {
			t.Fatal(err)
		}
		report := func(e excerpt, err error) {
			if err != nil {
				faults = append(faults, fmt.Sprintf("%s:%d: %v", name, e.line, err))
			}
		}
		for _, block := range p.blocks {
			if isProgram(block.text) {
				report(block, compile(root, t.TempDir(), block.text))
			} else {
				report(block, findCopy(sources, trimmedLines(block.text)))
			}
		}
		for _, link := range p.links {
			report(link, follow(root, name, link.text))
		}
	}
	return faults
}

// readSources returns the lines of each Go file that a build or a test compiles.
func readSources(files fs.FS) (map[string][]string, error) {
	sources := map[string][]string{}
	return sources, fs.WalkDir(files, ".", func(name string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil || name == ".":
			return err
		case entry.IsDir() && (entry.Name() == "testdata" || entry.Name()[0] == '.'):
			return fs.SkipDir
		case entry.IsDir() || !strings.HasSuffix(name, ".go"):
			return nil
		}
		code, err := fs.ReadFile(files, name)
		sources[name] = trimmedLines(string(code))
		return err
	})
}

func trimmedLines(code string) (lines []string) {
	for line := range strings.Lines(strings.TrimSpace(code)) {
		lines = append(lines, strings.TrimSpace(line))
	}
	return lines
}

// findCopy looks for block in sources. Its error shows where the closest file
// departs from it, which is usually the edit that the page has missed.
func findCopy(sources map[string][]string, block []string) error {
	if len(block) == 0 {
		return errors.New("this Go block is empty; fill it or remove it")
	}
	longest, closest := 0, fmt.Sprintf("No file has its first line, %q.", block[0])
	for _, name := range slices.Sorted(maps.Keys(sources)) {
		lines := sources[name]
		for start := range lines {
			n := 0
			for n < len(block) && start+n < len(lines) && lines[start+n] == block[n] {
				n++
			}
			if n == len(block) {
				return nil
			}
			if n > longest {
				longest, closest = n, fmt.Sprintf("It follows %s until line %d there, which is not %q.", name, start+n+1, block[n])
			}
		}
	}
	return fmt.Errorf("this Go block is in no Go file. %s\n%s", closest, blockAdvice)
}

func isProgram(code string) bool {
	file, err := parser.ParseFile(token.NewFileSet(), "", code, parser.PackageClauseOnly)
	return err == nil && file.Name.Name == "main"
}

// compile builds code as a reader would: with the module's packages at hand,
// but from outside it, where internal ones are out of reach.
func compile(root, scratch, code string) error {
	path := filepath.Join(scratch, "main.go")
	if err := os.WriteFile(path, []byte(code), 0o600); err != nil {
		return err
	}
	build := exec.Command("go", "build", "-o", os.DevNull, path)
	build.Dir = root
	if output, err := build.CombinedOutput(); err != nil {
		return fmt.Errorf("this program does not compile (%w); mend it, or copy it again from its example:\n%s", err, output)
	}
	return nil
}

// follow checks a link on the page called from, unless it leads to another site.
func follow(root, from, link string) error {
	u, err := url.Parse(link)
	if err != nil {
		return fmt.Errorf("mend this link: %w", err)
	}
	if u.Scheme != "" || u.Host != "" {
		return nil
	}
	target := from
	if u.Path != "" {
		target = filepath.Join(filepath.Dir(from), u.Path)
	}
	if strings.HasPrefix(u.Path, "/") || !filepath.IsLocal(target) {
		return fmt.Errorf("the link %q leaves the repository; give a path relative to this page", link)
	}
	if _, err := os.Stat(filepath.Join(root, target)); err != nil {
		return fmt.Errorf("the link %q leads to no file; give a path relative to this page, or add %s", link, filepath.ToSlash(target))
	}
	if u.Fragment == "" || filepath.Ext(target) != ".md" {
		return nil
	}
	p, err := readPage(filepath.Join(root, target))
	if err == nil && !p.anchors[u.Fragment] {
		err = fmt.Errorf("the link %q leads to no heading; choose from %q", link, slices.Sorted(maps.Keys(p.anchors)))
	}
	return err
}
