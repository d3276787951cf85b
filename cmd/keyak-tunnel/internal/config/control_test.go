package config

import (
	"cmp"
	"path/filepath"
	"strings"
	"testing"
)

func TestControlSocketNeedsNoOtherSetting(t *testing.T) {
	for _, tt := range []struct{ file, flag, want string }{
		{file: `control = "/run/c"` + "\nkey = 'missing'\nnonsense = 1", want: "/run/c"},
		{file: `control = "c.sock"`, want: "./001/c.sock"},
		{file: `control = "../c"`, want: "./c"},
		{file: "not TOML", flag: "run/c", want: "./run/c"},
		{file: head, want: "names no control socket"},
		{file: `control = "127.0.0.1:9"`, want: "t.toml:1: control: \"127.0.0.1:9\": want the path of a Unix socket"},
		{file: `control = ["/a", "/b"]`, want: "want one value"},
		{flag: alicePrivate, want: "--control: this is a key"},
	} {
		t.Run("", func(t *testing.T) {
			t.Chdir(filepath.Dir(filepath.Dir(save(t, tt.file))))
			src := Source{File: "001/t.toml"}
			if tt.flag != "" {
				src.Flags = map[string][]string{"control": {tt.flag}}
			}
			if path, err := ControlSocket(src); err == nil && path != tt.want || err != nil && !strings.Contains(err.Error(), tt.want) {
				t.Errorf("%s: got %q, %v; want %q", cmp.Or(tt.flag, tt.file), path, err, tt.want)
			}
		})
	}
}
