package handshake

import (
	"bytes"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// Alice's key from RFC 7748, section 6.1.
const (
	alicePublicHex = "8520f0098930a754748b7ddcb43ef75a0dbf3a0d26381af4eba4a98eaa9b4e6a"
	aliceBase64    = "dwdtCnMYpX08FsFyUbJmRd9ML4frwJkqsXf7pR25LCo="
	aliceDER       = "MC4CAQAwBQYDK2VuBCIEIHcHbQpzGKV9PBbBclGyZkXfTC+H68CZKrF3+6UduSwq"
	alicePEM       = "-----BEGIN PRIVATE KEY-----\n" + aliceDER + "\n-----END PRIVATE KEY-----\n"
	alicePublic    = "hSDwCYkwp1R0i33ctD73Wg2/Og0mOBr066SpjqqbTmo="
	alicePublicPEM = "-----BEGIN PUBLIC KEY-----\nMCowBQYDK2VuAyEAhSDwCYkwp1R0i33ctD73Wg2/Og0mOBr066SpjqqbTmo=\n-----END PUBLIC KEY-----\n"
)

// savings returns text as editors, shells and chats leave it.
func savings(text string) map[string]string {
	encode := func(enc encoding.Encoding) string {
		out, err := enc.NewEncoder().String(strings.ReplaceAll(text, "\n", "\r\n"))
		if err != nil {
			panic(err)
		}
		return out
	}
	return map[string]string{
		"clean":            text,
		"no last newline":  strings.TrimSpace(text),
		"BOM":              "\ufeff" + text,
		"CRLF":             strings.ReplaceAll(text, "\n", "\r\n"),
		"CR":               strings.ReplaceAll(text, "\n", "\r"),
		"indented":         "\n\n\t" + strings.ReplaceAll(text, "\n", "  \n    "),
		"one line":         strings.ReplaceAll(text, "\n", " "),
		"rewrapped":        strings.NewReplacer("ML4f", "ML\n4f", "TC+H", "TC\n+H", "73Wg", "73\nWg").Replace(text),
		"typeset":          "\u200b" + strings.NewReplacer("-----", "——–", " ", "\u00a0").Replace(text),
		"quoted":           `"` + strings.TrimSpace(text) + `"`,
		"Ctrl-Z":           text + "\x1a",
		"UTF-16LE":         encode(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)),
		"UTF-16BE":         encode(unicode.UTF16(unicode.BigEndian, unicode.UseBOM)),
		"UTF-16LE, no BOM": encode(unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)),
		"UTF-32LE":         encode(utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)),
	}
}

func TestKeysLoadHoweverTheyWereSaved(t *testing.T) {
	for _, text := range []string{alicePEM, aliceBase64 + "\n"} {
		for how, file := range savings(text) {
			key, err := ParsePrivateKey([]byte(file))
			if err != nil {
				t.Errorf("%s: %v", how, err)
			} else if public := key.Public(); hex.EncodeToString(public[:]) != alicePublicHex {
				t.Errorf("%s: the public key is %v", how, public)
			}
		}
	}
	for _, text := range []string{alicePublicPEM, alicePublic + "\n"} {
		for how, file := range savings(text) {
			if key, err := ParsePublicKey(file); err != nil || key.String() != alicePublic {
				t.Errorf("%s: %v, %v", how, key, err)
			}
		}
	}
	for how, file := range savings(aliceBase64 + "\n") {
		if psk, err := ParsePSK([]byte(file)); err != nil || base64.StdEncoding.EncodeToString(psk) != aliceBase64 {
			t.Errorf("%s: %v", how, err)
		}
	}
}

func TestBadKeysNameTheFaultAndQuoteNothing(t *testing.T) {
	private := func(text string) error { _, err := ParsePrivateKey([]byte(text)); return err }
	public := func(text string) error { _, err := ParsePublicKey(text); return err }
	shared := func(text string) error { _, err := ParsePSK([]byte(text)); return err }
	load := func(path string) error { _, err := LoadPrivateKey(path); return err }
	for _, test := range []struct {
		err  error
		want string
	}{
		{private(" \n"), "empty"},
		{private(aliceBase64[:40]), "too short"},
		{private(aliceBase64[:41]), "cut short"},
		{private(alicePEM[:70]), "END line is missing"},
		{private(strings.Replace(alicePEM, "+6UduSwq", "", 1)), "cut short"},
		{private(aliceDER), "without its BEGIN"},
		{private(alicePEM + alicePEM), "more than one"},
		{private(alicePublicPEM), "this is a public key"},
		{private(strings.Replace(alicePEM, "K2Vu", "K2Vw", 1)), "an Ed25519 key"},
		{private(strings.ReplaceAll(alicePEM, "PRIVATE", "ENCRYPTED PRIVATE")), "decrypt"},
		{private(strings.ReplaceAll(alicePEM, "PRIVATE", "OPENSSH PRIVATE")), "keygen"},
		{private("\xff\xfed\x00w"), "middle of a character"},
		{private(aliceBase64 + "\xe9"), "UTF-8"},
		{load(alicePEM[:80]), "not the path"},
		{load(aliceBase64), "not the path"},
		{public(alicePEM), "this is a private key"},
		{public(strings.Replace(alicePublicPEM, "AyEA", "Ax0A", 1)), "not an X25519 public key"}, // 28 bytes
		{public(aliceDER), "private key file"},
		{public("ssh-ed25519 AAAAC3Nz me@host"), "SSH key"},
		{public(alicePublic[:43] + alicePublic), "too long"},
		{shared(alicePEM), "openssl rand"},
		{shared("hunter22"), "too short"},
	} {
		if test.err == nil || !strings.Contains(test.err.Error(), test.want) {
			t.Errorf("got %v, want %q", test.err, test.want)
		} else if text := test.err.Error(); strings.Contains(text, "dwdtCn") || strings.Contains(text, "HcHbQp") || strings.Contains(text, "hunter") {
			t.Errorf("the secret is in %q", text)
		}
	}
}

func TestPrivateKeyPrintsNoSecret(t *testing.T) {
	key, err := ParsePrivateKey([]byte(alicePEM))
	check(t, err)
	for _, verb := range []string{"%v", "%+v", "%#v", "%s", "%x", "%d"} {
		if got, want := fmt.Sprintf(verb+verb, key, *key), strings.Repeat("PrivateKey(public "+alicePublic+")", 2); got != want {
			t.Errorf("%s prints %s", verb, got)
		}
	}
}

func TestPublicKeyIsTextInJSON(t *testing.T) {
	var keys map[PublicKey]bool
	text := `{"` + alicePublic + `":true}`
	check(t, json.Unmarshal([]byte(text), &keys))
	if out, err := json.Marshal(keys); err != nil || string(out) != text {
		t.Errorf("%s, %v", out, err)
	}
}

func TestSaveIsPrivateAndNeverOverwrites(t *testing.T) {
	path := filepath.Join(t.TempDir(), "alice.key")
	alice, err := ParsePrivateKey([]byte(aliceBase64))
	check(t, err)
	check(t, alice.Save(path))
	if err := otherKey.Save(path); !errors.Is(err, fs.ErrExist) {
		t.Errorf("second Save: %v", err)
	}
	file, err := os.ReadFile(path)
	check(t, err)
	info, err := os.Stat(path)
	check(t, err)
	if string(file) != alicePEM || runtime.GOOS != "windows" && info.Mode().Perm() != 0o600 {
		t.Errorf("mode %v, content %s", info.Mode(), file)
	}
}

func TestLoadNamesTheFile(t *testing.T) {
	path := filepath.Join(t.TempDir(), "bad.key")
	for want, content := range map[string][]byte{"too short": []byte("AAAA"), "too large": make([]byte, maxKeyFile+1)} {
		check(t, os.WriteFile(path, content, 0o600))
		if _, err := LoadPrivateKey(path); err == nil || !strings.Contains(err.Error(), path) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want the path and %q", err, want)
		}
	}
}

func TestLoadRefusesAPublicKeysFile(t *testing.T) {
	key, err := GenerateKey()
	check(t, err)
	path := filepath.Join(t.TempDir(), "id.pub")
	check(t, os.WriteFile(path, []byte(key.Public().String()), 0o600))
	if _, err := LoadPrivateKey(path); err == nil || !strings.Contains(err.Error(), "by its name this is a public key") {
		t.Errorf("got %v", err)
	}
}

func TestKeysFromOtherTools(t *testing.T) {
	for tool, args := range map[string][2][]string{
		"openssl": {{"genpkey", "-algorithm", "X25519"}, {"pkey", "-pubout"}},
		"wg":      {{"genkey"}, {"pubkey"}},
	} {
		t.Run(tool, func(t *testing.T) {
			if _, err := exec.LookPath(tool); err != nil && os.Getenv("KEYAK_REQUIRE_TOOLS") == "" {
				t.Skip(err)
			}
			file, err := exec.Command(tool, args[0]...).Output()
			check(t, err)
			derive := exec.Command(tool, args[1]...)
			derive.Stdin = bytes.NewReader(file)
			publicText, err := derive.Output()
			check(t, err)
			key, err := ParsePrivateKey(file)
			check(t, err)
			if public, err := ParsePublicKey(string(publicText)); err != nil || public != key.Public() {
				t.Errorf("%s derives %v, and we %v: %v", tool, public, key.Public(), err)
			}
		})
	}
}

func FuzzKeys(f *testing.F) {
	for _, text := range []string{alicePEM, aliceBase64, alicePublicPEM} {
		for _, file := range savings(text) {
			f.Add([]byte(file))
		}
	}
	f.Fuzz(func(t *testing.T, file []byte) {
		if key, err := ParsePrivateKey(file); err == nil {
			saved, err := key.MarshalPEM()
			check(t, err)
			if again, err := ParsePrivateKey(saved); err != nil || again.Public() != key.Public() {
				t.Fatalf("a private key does not survive saving: %v", err)
			}
		}
		if key, err := ParsePublicKey(string(file)); err == nil {
			if again, err := ParsePublicKey(key.String()); err != nil || again != key {
				t.Fatalf("%v came back as %v, %v", key, again, err)
			}
		}
		if psk, err := ParsePSK(file); err == nil && len(psk) != keySize {
			t.Fatalf("a PSK of %d bytes", len(psk))
		}
	})
}

func TestAPlaceholderIsCalledOne(t *testing.T) {
	for text, want := range map[string]bool{
		"SERVER_KEY": true, "KEY": true, "CLIENT_2_KEY\r\n": true, `"TUNNEL_PSK"`: true, "$key": true, "${SERVER_KEY}": true,
		"%SERVER_KEY%": true, "<the server's key>": true, "{{ .Values.key }}": true,
		"AAAA": false, "": false, aliceBase64[:41]: false, strings.ReplaceAll(alicePublic, "/", "_"): false,
	} {
		_, asPublic := ParsePublicKey(text)
		_, asPrivate := ParsePrivateKey([]byte(text))
		_, asPSK := ParsePSK([]byte(text))
		for _, err := range []error{asPublic, asPrivate, asPSK} {
			if err == nil || strings.Contains(err.Error(), "this is a placeholder") != want {
				t.Errorf("%q: got %v", text, err)
			}
		}
	}
}
