package handshake

import (
	"os"
	"os/exec"
	"strings"
	"testing"
)

func wantKind(t *testing.T, what string, err error, kind string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), "this is "+kind) {
		t.Errorf("%s: got %v, want it called %s", what, err, kind)
	}
}

func TestOpenSSLsOtherKeysAreNamed(t *testing.T) {
	if _, err := exec.LookPath("openssl"); err != nil && os.Getenv("KEYAK_REQUIRE_TOOLS") == "" {
		t.Skip(err)
	}
	openssl := func(input, args string) string {
		cmd := exec.Command("openssl", strings.Fields(args)...)
		cmd.Stdin = strings.NewReader(input)
		out, err := cmd.Output()
		check(t, err)
		return string(out)
	}
	const short = " -pkeyopt rsa_keygen_bits:1024"
	for args, kind := range map[string]string{
		"genpkey -algorithm X448":                                    "an X448 key",
		"genpkey -algorithm Ed448":                                   "an Ed448 key",
		"genpkey -algorithm Ed25519":                                 "an Ed25519 key",
		"genpkey -algorithm RSA" + short:                             "an RSA key",
		"genpkey -algorithm RSA-PSS" + short:                         "an RSA-PSS key",
		"genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256":     "an EC key",
		"genpkey -algorithm EC -pkeyopt ec_paramgen_curve:secp256k1": "an EC key",
		"genpkey -algorithm DH -pkeyopt group:ffdhe2048":             "a Diffie-Hellman key",
		"genrsa -traditional 1024":                                   "an RSA key",
		"genrsa -traditional -aes128 -passout pass:test 1024":        "an RSA key",
		"ecparam -genkey -name prime256v1":                           "an EC key",
		"dsaparam -genkey -noout 1024":                               "a DSA key",
	} {
		file := openssl("", args)
		_, err := ParsePrivateKey([]byte(file))
		wantKind(t, args, err, kind)
		_, err = ParsePublicKey(openssl(file, "pkey -pubout -passin pass:test"))
		wantKind(t, args+", public", err, kind)
	}
}

func TestOtherKeyFormatsAreNamed(t *testing.T) {
	block := func(label, body string) string {
		return "-----BEGIN " + label + "-----\n" + body + "\n-----END " + label + "-----\n"
	}
	for text, kind := range map[string]string{
		block("OPENSSH PRIVATE KEY", "AAAA"):                                   "an SSH key",
		block("PGP PRIVATE KEY BLOCK", "Version: 2\n\nAAAA\n=AAAA"):            "an OpenPGP key",
		block("CERTIFICATE", "AAAA"):                                           "a certificate",
		strings.Replace(alicePEM, "K2Vu", "K2V/", 1):                           "a key of another algorithm",
		strings.Replace(aliceDER, "K2Vu", "K2Vv", 1):                           "an X448 key",
		"  sk-ssh-ed25519@openssh.com AAAA me@host":                            "an SSH key",
		"---- BEGIN SSH2 PUBLIC KEY ----\nAAAA\n---- END SSH2 PUBLIC KEY ----": "an SSH key",
		"PuTTY-User-Key-File-3: ssh-ed25519\nEncryption: none\n":               "a PuTTY key",
		"# created: 2026-01-01\nAGE-SECRET-KEY-1QQQQ\n":                        "an age key",
		"age1" + strings.Repeat("q", 58):                                       "an age key",
		`{"kty":"OKP","crv":"X25519"}`:                                         "a JSON Web Key",
		"[Interface]\nPrivateKey = " + aliceBase64 + "\nListenPort=1\n":        "a WireGuard config file",
	} {
		_, err := ParsePrivateKey([]byte(text))
		wantKind(t, text, err, kind)
	}
	if _, err := ParsePSK([]byte("ssh-ed25519 AAAA")); err == nil || !strings.Contains(err.Error(), "an SSH key; make a pre-shared key") {
		t.Errorf("as a PSK: %v", err)
	}
}

func TestKeysThatOnlyResembleAnotherKindLoad(t *testing.T) {
	for _, text := range []string{"age1" + alicePublic[4:], strings.ReplaceAll(alicePublicPEM, "PUBLIC", "RSA PUBLIC")} {
		if _, err := ParsePublicKey(text); err != nil {
			t.Errorf("%q: %v", text, err)
		}
	}
}
