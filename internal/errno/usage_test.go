package errno

import (
	"go/build"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

var unixErrno = regexp.MustCompile(`\bsyscall\.E[A-Z0-9]{2,}\b`)

// Tests may use any number to stand for an error, so they are left out.
func TestCodeForWindowsNamesNoUnixErrno(t *testing.T) {
	const root = "../.."
	windows := build.Default
	windows.GOOS = "windows"
	var checked int
	err := filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.Name() == ".git" && entry.IsDir(), entry.Name() == "testkit":
			return fs.SkipDir
		case !strings.HasSuffix(path, ".go"), strings.HasSuffix(path, "_test.go"):
			return nil
		}
		if built, err := windows.MatchFile(filepath.Split(path)); !built {
			return err
		}
		checked++
		source, err := os.ReadFile(path)
		for _, name := range unixErrno.FindAll(source, -1) {
			t.Errorf("%s has %s, which Windows never returns; use package errno", path, name)
		}
		return err
	})
	if err != nil || checked < 100 {
		t.Errorf("checked %d files: %v", checked, err)
	}
}
