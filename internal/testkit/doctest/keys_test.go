package doctest

import (
	"io/fs"
	"os"
	"path"
	"regexp"
	"strings"
	"testing"
)

// usableKey matches 32 bytes in base64, bare or as the end of an X25519 key in PEM.
var usableKey = regexp.MustCompile(`(?m)(^|[^A-Za-z0-9+/:])[A-Za-z0-9+/]{43}=|MC4CAQAwBQYDK2Vu|MCowBQYDK2Vu`)

// isForReaders reports whether people copy from a file: the pages, the files to deploy,
// the examples, and the product's source, which has the help and the reference.
func isForReaders(name string) bool {
	if strings.HasSuffix(name, "_test.go") {
		return strings.HasPrefix(path.Base(name), "example")
	}
	return strings.HasPrefix(name, "deploy/") || strings.HasPrefix(name, "examples/") || path.Ext(name) == ".md" || path.Ext(name) == ".go"
}

// A key in an example ends up in somebody's config file, where anybody can use it.
func TestNoPageHasAUsableKey(t *testing.T) {
	files, pages := os.DirFS("../../.."), 0
	err := fs.WalkDir(files, ".", func(name string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case name == ".git" && entry.IsDir():
			return fs.SkipDir
		case entry.IsDir() || !isForReaders(name):
			return nil
		}
		text, err := fs.ReadFile(files, name)
		if at := usableKey.FindIndex(text); at != nil {
			t.Errorf("%s:%d has a key; write a placeholder, such as SERVER_KEY", name, 1+strings.Count(string(text[:at[1]]), "\n"))
		}
		pages++
		return err
	})
	if err != nil || pages == 0 {
		t.Fatalf("read %d files: %v", pages, err)
	}
}

func TestUsableKeysAreFound(t *testing.T) {
	key := strings.Repeat("aB3+", 10) + "xyA="
	for text, want := range map[string]bool{
		key + " alice": true, `key = "` + key + `"`: true, "--peer=" + key: true, "MCowBQYDK2VuAyEA" + key: true,
		`key = "SERVER_KEY"`: false, "h1:" + key: false,
	} {
		if usableKey.MatchString(text) != want {
			t.Errorf("%q: want %v", text, want)
		}
	}
}
