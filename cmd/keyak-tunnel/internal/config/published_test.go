package config

import (
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

func isOfPublishedKey(warning string) bool { return strings.Contains(warning, "this key is published") }

// otherWarnings leaves out those that the samples' keys draw.
func (c *Common) otherWarnings() []string {
	return slices.DeleteFunc(slices.Clone(c.Warnings), isOfPublishedKey)
}

func TestAPublishedKeyDrawsAWarningInEverySetting(t *testing.T) {
	highBitSet := testnet.Must(channel.ParsePublicKey(bobPublic))
	highBitSet[31] |= 0x80
	fresh := func() string { return testnet.Must(channel.GenerateKey()).Public().String() } // any 32 bytes will do
	t.Chdir(t.TempDir())

	for _, tt := range []struct{ key, source, only string }{
		{fresh(), "", ""},
		{alicePrivate, "RFC 7748", ""}, {bobPrivate, "RFC 7748", ""}, {psk, "RFC 7748", ""},
		{alicePublic, "RFC 7748", ""}, {bobPublic, "RFC 7748", ""},
		{highBitSet.String(), "RFC 7748", "peer server-key"},
		{"MeAwP9ZBjS+MDni5HyLoyu0Pvkhlbc9HZ+SDT3Abj2I=", "Noise", ""}, // the responder's public key
		{"yAnz5TF+lXXJte14tji3zlMNq+hd2rYUIgJBgB3fBmk=", "WireGuard", ""},
		{"HIgo9xNzJMWLKASShiTqIybxZ0U3wGLiUeJ1PKf8ykw=", "WireGuard", ""},
		{"/UwcSPg38hW/D9Y3tcS1FOV0K1wuURMbS0sesJEP5ak=", "WireGuard", ""},
		{channel.PublicKey{}.String(), "many examples", ""},
	} {
		for _, flag := range []string{"key", "psk", "old-key", "peer", "server-key"} {
			if tt.only != "" && !slices.Contains(strings.Fields(tt.only), flag) {
				continue
			}
			texts := map[string]string{"key": fresh(), "psk": fresh(), "old-key": fresh(), "peer": fresh(), "server-key": fresh()}
			texts[flag] = tt.key
			for _, name := range []string{"key", "psk", "old-key"} {
				if err := os.WriteFile(name, []byte(texts[name]), 0o600); err != nil {
					t.Fatal(err)
				}
			}
			server := loadServer(t, Source{Flags: map[string][]string{
				"listen": {":1"}, "key": {"key"}, "psk": {"psk"}, "old-key": {"old-key"}, "peer": {texts["peer"]}, "allow": {"a:1"},
			}})
			client := testnet.Must(LoadClient(Source{Flags: map[string][]string{
				"server": {"a:1"}, "key": {"key"}, "psk": {"psk"}, "server-key": {texts["server-key"]},
			}}))
			want := map[string]int{"key": 2, "psk": 2, "old-key": 1, "peer": 1, "server-key": 1}[flag]
			if tt.source == "" {
				want = 0
			}
			got := slices.Concat(server.Warnings, client.Warnings)
			wrong := func(w string) bool {
				return !strings.HasPrefix(w, "--"+flag+": this key is published") || !strings.Contains(w, tt.source) || strings.Contains(w, tt.key[:12])
			}
			if len(got) != want || slices.ContainsFunc(got, wrong) {
				t.Errorf("%s as --%s: got %q", tt.key, flag, got)
			}
		}
	}
}

func TestTheKeysOfTheRecordedConversationsArePublished(t *testing.T) {
	found := 0
	for _, path := range testnet.Must(filepath.Glob("../../../../testdata/*conversations.json")) {
		for _, match := range regexp.MustCompile(`"(?:\w+_key|psk)": "(\w{64})"`).FindAllSubmatch(testnet.Must(os.ReadFile(path)), -1) {
			found++
			file := filepath.Join(t.TempDir(), "key")
			text := base64.StdEncoding.EncodeToString(testnet.Must(hex.DecodeString(string(match[1]))))
			if err := os.WriteFile(file, []byte(text), 0o600); err != nil {
				t.Fatal(err)
			}
			if _, warnings, err := LoadKey(file); !isOfPublishedKey(fmt.Sprint(warnings)) {
				t.Errorf("%s: add %s to published.txt: got %q, %v", path, text, warnings, err)
			}
		}
	}
	if found == 0 {
		t.Error("there are no keys in the recorded conversations")
	}
}

func TestEachLineOfThePublishedListIsUnderstood(t *testing.T) {
	for line := range strings.Lines(publishedList) {
		if _, err := channel.ParsePublicKey(line); err != nil && !strings.ContainsAny(line[:1], "#[\r\n") {
			t.Errorf("%q: %v", line, err)
		}
	}
}
