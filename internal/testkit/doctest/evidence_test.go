package doctest

import (
	"io/fs"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"
	"testing/fstest"
)

// A page cites a test as `package.TestName`, and a query of the models as
// `proof:name`.
var (
	citation  = regexp.MustCompile("`((?:[\\w-]+\\.)?(?:Test|Fuzz)\\w+|proof:[^`]*)`")
	testFunc  = regexp.MustCompile(`(?m)^func ((?:Test|Fuzz)\w+)\(`)
	queryName = regexp.MustCompile(`(?m)^\(\* (?:holds|reached) ([^ :]+):`)
)

// evidence returns everything in files that a page may cite.
func evidence(t *testing.T, files fs.FS) map[string]bool {
	t.Helper()
	found := make(map[string]bool)
	err := fs.WalkDir(files, ".", func(name string, _ fs.DirEntry, err error) error {
		var prefix string
		var pattern *regexp.Regexp
		switch {
		case err != nil:
			return err
		case strings.HasSuffix(name, "_test.go"):
			prefix, pattern = path.Base(path.Dir(name))+".", testFunc
		case path.Dir(name) == "proof" && path.Ext(name) == ".pv":
			prefix, pattern = "proof:", queryName
		default:
			return nil
		}
		source, err := fs.ReadFile(files, name)
		for _, match := range pattern.FindAllSubmatch(source, -1) {
			found[prefix+string(match[1])] = true
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	return found
}

// missingEvidence returns what page cites and files lack, and how much it cites.
func missingEvidence(t *testing.T, files fs.FS, page string) (missing []string, cited int) {
	t.Helper()
	text, err := fs.ReadFile(files, page)
	if err != nil {
		t.Fatal(err)
	}
	found, matches := evidence(t, files), citation.FindAllSubmatch(text, -1)
	for _, match := range matches {
		if name := string(match[1]); !found[name] {
			missing = append(missing, name)
		}
	}
	return missing, len(matches)
}

func TestSecurityPageCitesOnlyWhatExists(t *testing.T) {
	missing, cited := missingEvidence(t, os.DirFS("../../.."), "docs/security.md")
	if cited == 0 {
		t.Error("docs/security.md cites no test and no query")
	}
	for _, name := range missing {
		t.Errorf("docs/security.md cites %s, which does not exist; name what now checks that promise", name)
	}
}

func TestMissingEvidenceIsFound(t *testing.T) {
	files := fstest.MapFS{
		"page.md":       {Data: []byte("`a.TestOne` `b.TestOne` `a.TestOn` `TestOne` `proof:real` `proof:gone` `Read`")},
		"x/a/a_test.go": {Data: []byte("package a\n\nfunc TestOne(t *testing.T) {}\n")},
		"proof/m.pv":    {Data: []byte("(* holds real: Text. *)\n")},
	}
	want := []string{"b.TestOne", "a.TestOn", "TestOne", "proof:gone"}
	if missing, _ := missingEvidence(t, files, "page.md"); !slices.Equal(missing, want) {
		t.Errorf("got %q, want %q", missing, want)
	}
}
