package main

import (
	"runtime/debug"
	"testing"
)

func TestCommitOfEachKindOfBuild(t *testing.T) {
	for _, tt := range []struct{ version, revision, modified, want string }{
		{"v1.0.0", "0512ba3f", "false", "0512ba3f"},
		{"v1.0.0+dirty", "0512ba3f", "true", "0512ba3f+dirty"},
		{"v0.0.0-20260301120007-0123456789ab", "", "", "0123456789ab"},
		{"v1.0.0", "", "", "unknown"},
		{"(devel)", "", "", "unknown"},
	} {
		info := &debug.BuildInfo{
			Main:     debug.Module{Version: tt.version},
			Settings: []debug.BuildSetting{{Key: "vcs.revision", Value: tt.revision}, {Key: "vcs.modified", Value: tt.modified}},
		}
		if got := commitOf(info); got != tt.want {
			t.Errorf("%+v: got %q", tt, got)
		}
	}
}
