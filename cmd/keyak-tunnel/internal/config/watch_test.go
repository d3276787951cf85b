package config

import (
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

// A watched is a server's files, and the loop that a process runs on them.
type watched struct {
	*testing.T
	dir     string
	src     Source
	watcher *Watcher

	loads []*Server // nil for one that failed
}

func watch(t *testing.T, file string) *watched {
	w := &watched{T: t, dir: filepath.Dir(file), src: Source{File: file, Files: new(Files)}}
	loadServer(t, w.src)
	w.watcher = NewWatcher(w.src.Files)
	return w
}

func (w *watched) check(err error) {
	w.Helper()
	if err != nil {
		w.Fatal(err)
	}
}

func (w *watched) path(name string) string { return filepath.Join(w.dir, name) }

func (w *watched) write(name, text string) {
	w.check(os.WriteFile(w.path(name), []byte(text), 0o600))
}

func (w *watched) pass(d time.Duration) {
	for range d / WatchInterval {
		if time.Sleep(WatchInterval); w.watcher.Due() {
			w.load()
		}
	}
}

func (w *watched) load() {
	if s, _ := LoadServer(w.src); !w.watcher.Overtaken() {
		w.watcher.Loaded()
		w.loads = append(w.loads, s)
	}
}

// wantOneLoad wants it within the five seconds that are promised, and no other after it.
func (w *watched) wantOneLoad(ok bool) *Server {
	w.Helper()
	w.pass(4 * time.Second)
	prompt := len(w.loads)
	if w.pass(time.Minute); prompt != 1 || len(w.loads) != 1 || (w.loads[0] != nil) != ok {
		w.Fatalf("%d loads in time, and these in all: %v", prompt, w.loads)
	}
	s := w.loads[0]
	w.loads = nil
	return s
}

func (w *watched) wantNoLoad() {
	w.Helper()
	if w.pass(time.Minute); len(w.loads) > 0 {
		w.Fatalf("got the loads %v", w.loads)
	}
}

func TestWatcher(t *testing.T) {
	renamed := strings.Replace(serverFile, "laptop", "tablet", 1)
	for name, test := range map[string]func(*watched){
		"a write that keeps size and time": func(w *watched) {
			info, err := os.Stat(w.src.File)
			w.check(err)
			w.write("t.toml", renamed)
			w.check(os.Chtimes(w.src.File, info.ModTime(), info.ModTime()))
			w.wantOneLoad(true)
		},
		"an editor's rename": func(w *watched) {
			w.check(os.Rename(w.src.File, w.path("t.toml~")))
			w.pass(time.Second)
			w.write("new", renamed)
			w.check(os.Rename(w.path("new"), w.src.File))
			w.wantOneLoad(true)
		},
		"a key file": func(w *watched) {
			w.write("psk", alicePrivate)
			w.wantOneLoad(true)
		},
		"the same content again": func(w *watched) {
			w.write("t.toml", serverFile)
			w.wantNoLoad()
		},
		"a brief absence": func(w *watched) {
			w.check(os.Remove(w.path("alice.key")))
			w.pass(2500 * time.Millisecond)
			w.write("alice.key", alicePrivate)
			w.wantNoLoad()
		},
		"a slow writer whose beginnings are valid": func(w *watched) {
			text := ""
			for line := range strings.Lines(renamed) {
				w.pass(2500 * time.Millisecond)
				text += line
				w.write("t.toml", text)
			}
			if s := w.wantOneLoad(true); len(s.Peers) != 1 {
				w.Errorf("got %+v", s)
			}
		},
		"a writer between the poll and the load": func(w *watched) {
			w.write("t.toml", renamed)
			for !w.watcher.Due() {
				time.Sleep(WatchInterval)
			}
			w.write("t.toml", head)
			w.load()
			w.write("t.toml", renamed)
			if s := w.wantOneLoad(true); len(s.Peers) != 1 {
				w.Errorf("got %+v", s)
			}
		},
		"a broken file, and its repair": func(w *watched) {
			w.write("t.toml", "listen = ")
			w.wantOneLoad(false)
			w.write("t.toml", serverFile)
			w.wantOneLoad(true)
		},
		"an oversized key file": func(w *watched) {
			w.write("psk", strings.Repeat("a", maxKeyFile+1))
			w.wantOneLoad(false)
		},
		"a key file that comes after its setting": func(w *watched) {
			w.write("t.toml", strings.Replace(serverFile, `"psk"`, `"later"`, 1))
			w.wantOneLoad(false)
			w.write("later", psk)
			w.wantOneLoad(true)
			w.write("psk", "no longer named")
			w.wantNoLoad()
		},
		"a change that another reload has taken": func(w *watched) {
			w.write("t.toml", renamed)
			w.pass(time.Second)
			loadServer(w.T, w.src)
			w.watcher.Loaded()
			w.wantNoLoad()
		},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) { test(watch(t, save(t, serverFile))) })
		})
	}
}

// The kubelet writes a new folder, renames a link to it over ..data, and removes the old one.
func TestWatcherFollowsAKubernetesMount(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("symbolic links need a privilege here")
	}
	synctest.Test(t, func(t *testing.T) {
		mount, old := &watched{T: t, dir: t.TempDir()}, filepath.Dir(save(t, serverFile))
		mount.check(os.Symlink(old, mount.path("..data")))
		for _, name := range []string{"t.toml", "alice.key", "psk"} {
			mount.check(os.Symlink(filepath.Join("..data", name), mount.path(name)))
		}
		w := watch(t, mount.path("t.toml"))
		w.check(os.Symlink(filepath.Dir(save(t, head)), w.path("..data_tmp")))
		w.check(os.Rename(w.path("..data_tmp"), w.path("..data")))
		w.check(os.RemoveAll(old))
		if s := w.wantOneLoad(true); len(s.Peers) != 0 {
			t.Errorf("got %+v", s)
		}
	})
}

func TestWatchIsASwitch(t *testing.T) {
	for text, want := range map[string]bool{"": false, "watch = true": true, "watch = false": false, `watch = "true"`: true} {
		if s := loadServer(t, Source{File: save(t, head+text)}); s.Watch != want {
			t.Errorf("%s: got %t", text, s.Watch)
		}
	}
	for text, want := range map[string]string{"watch = 1": "want true or false", `watch = "yes"`: "want true or false", "psk = true": "want text in quotes"} {
		if _, err := LoadServer(Source{File: save(t, head+text)}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v", text, err)
		}
	}
}
