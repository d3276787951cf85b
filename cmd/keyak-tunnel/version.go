package main

import (
	"cmp"
	"fmt"
	"regexp"
	"runtime"
	"runtime/debug"

	"github.com/spf13/cobra"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
	"github.com/keyaknet/keyaknet/keyak"
)

// deploy/build-release sets these, so that a release does not depend on the kind of
// checkout that it is built in.
var releaseVersion, releaseCommit string

func buildInfo() *debug.BuildInfo {
	info, _ := debug.ReadBuildInfo()
	return cmp.Or(info, new(debug.BuildInfo))
}

// version is otherwise the module's version, which the go command takes from the
// tag or the commit.
func version() string { return cmp.Or(releaseVersion, buildInfo().Main.Version, "(devel)") }

var pseudoVersion = regexp.MustCompile(`\d{14}-([0-9a-f]{12})$`)

// commitOf returns the commit that a binary was built from. "go install" from a
// URL records none, but the version of an untagged commit ends with it.
func commitOf(info *debug.BuildInfo) string {
	settings := make(map[string]string)
	for _, s := range info.Settings {
		settings[s.Key] = s.Value
	}
	switch revision, match := settings["vcs.revision"], pseudoVersion.FindStringSubmatch(info.Main.Version); {
	case revision != "" && settings["vcs.modified"] == "true":
		return revision + "+dirty"
	case revision != "":
		return revision
	case match != nil:
		return match[1]
	}
	return "unknown"
}

func versionCommand() *cobra.Command {
	return &cobra.Command{
		Use: "version", Short: "Print the version and commit, and the fastest cipher on this CPU",
		Args: noArgs, ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(*cobra.Command, []string) error {
			best := keyak.Fastest()[0]
			_, err := fmt.Printf("keyak-tunnel %s\nprotocol %s\nbuilt with %s for %s/%s\ncipher %v, kernel %s\ncommit %s\n",
				version(), wire.Protocol+", "+wire.ResumableProtocol, runtime.Version(), runtime.GOOS, runtime.GOARCH, best, best.Kernel(),
				cmp.Or(releaseCommit, commitOf(buildInfo())))
			return err
		},
	}
}
