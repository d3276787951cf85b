//go:build unix

package integration

import (
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

// A promise returns the ways in which next lets down a user of released.
type promise func(s *site, released, next build) (breaks []string)

var promises = map[string]struct {
	since release
	check promise
}{
	"API":          {firstRelease, apiBreaks},
	"flags":        {firstRelease, flagBreaks},
	"config keys":  {firstRelease, configKeyBreaks},
	"peers":        {firstRelease, peerBreaks},
	"key files":    {firstRelease, keyFileBreaks},
	"config files": {firstRelease, configFileBreaks},
	"rules":        {firstRelease, ruleBreaks},
	"UDP rules":    {secondRelease, udpRuleBreaks},
	"settings":     {secondRelease, settingBreaks},
	"control JSON": {secondRelease, controlJSONBreaks},
	"peer list":    {secondRelease, peerListBreaks},
}

func TestReleasePromisesHold(t *testing.T) {
	t.Parallel()
	eachRelease(t, firstRelease, func(t *testing.T, released build) {
		for name, p := range promises {
			if released.has(p.since) {
				inParallel(t, name, func(t *testing.T) {
					for _, broken := range p.check(newSite(t), released, today()) {
						t.Error(broken)
					}
				})
			}
		}
	})
}

func TestReleaseTestsNeedTheHistory(t *testing.T) {
	for required, want := range map[string]string{"": "--- SKIP", "1": "--- FAIL"} {
		cmd := exec.CommandContext(t.Context(), testnet.Must(os.Executable()), "-test.v", "-test.run", "^TestReleasePromisesHold$")
		cmd.Env = append(os.Environ(), "GIT_DIR="+t.TempDir(), "KEYAK_REQUIRE_TOOLS="+required)
		out, err := cmd.CombinedOutput()
		if text := string(out); !strings.Contains(text, want) || !strings.Contains(text, "git history") || (err == nil) != (required == "") {
			t.Errorf("with KEYAK_REQUIRE_TOOLS=%s: %v\n%s", required, err, out)
		}
	}
}

// lost describes each thing that a release had, and a later build has not.
func lost(had, has []string) (breaks []string) {
	for _, thing := range had {
		if !slices.Contains(has, thing) {
			breaks = append(breaks, "gone: "+thing)
		}
	}
	return breaks
}
