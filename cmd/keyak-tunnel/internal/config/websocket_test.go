package config

import (
	"encoding/pem"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/keyaknet/keyaknet/internal/testkit/testcert"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

const (
	wssHead  = "listen = 'wss://:443/t'\nkey = 'alice.key'\n"
	withCert = wssHead + "tls_cert = 'cert'\ntls_key = 'key'\n"
)

func clientOf(servers string) string {
	return strings.Replace(clientHead, `"example.test:7400"`, servers, 1)
}

// saveWithPEM is save, with the files cert and key.
func saveWithPEM(t *testing.T, text, cert, key string) string {
	path := save(t, text)
	for name, content := range map[string]string{"cert": cert, "key": key} {
		testnet.WantErr(t, name, os.WriteFile(filepath.Join(filepath.Dir(path), name), []byte(content), 0o600), nil)
	}
	return path
}

func TestWebSocketFaultsAndWarnings(t *testing.T) {
	t.Setenv("HTTPS_PROXY", "")
	t.Setenv("https_proxy", "")
	good, expired := testcert.New("a.test"), testcert.Until("a.test", time.Date(2020, 1, 2, 0, 0, 0, 0, time.UTC))
	cert, key := string(good.PEM), string(good.KeyPEM)
	for _, tt := range []struct{ text, cert, key, want string }{
		{wssHead, "", "", "t.toml:1: listen: wss:// needs tls_cert and tls_key"},
		{wssHead + "tls_cert = 'cert'", cert, "", "t.toml:3: tls_cert: tls_key is needed too"},
		{wssHead + "tls_key = 'key'", "", key, "t.toml:3: tls_key: tls_cert is needed too"},
		{wssHead + "tls_cert = []\ntls_key = 'key'", "", key, "want one value"},
		{withCert, key, cert, "a private key and no certificate"},
		{withCert, "", key, `there is no "-----BEGIN CERTIFICATE-----"`},
		{withCert, cert, cert, `there is no "-----BEGIN PRIVATE KEY-----"`},
		{wssHead + "tls_cert = 'cert'\ntls_key = 'alice.key'", cert, "", "a key of the tunnel"},
		{withCert, cert + cert[:200], key, "cut short"},
		{withCert, string(good.TLS.Leaf.Raw), key, "convert DER"},
		{withCert, cert, string(expired.KeyPEM), "private key does not match"},
		{withCert, cert, string(pem.EncodeToMemory(&pem.Block{Type: "ENCRYPTED PRIVATE KEY", Bytes: []byte{1}})), "passphrase"},
		{withCert, string(expired.PEM), string(expired.KeyPEM), "expired at 2020-01-02"},
		{wssHead + "tls_cert = 'cert'\ntls_key = '''" + key + "'''", cert, "", "not the key itself"},
		{head + "tls_cert = 'cert'\ntls_key = 'key'", cert, key, "tls_cert has no effect"},
		{head + "trusted_proxies = '10.0.0.1'", "", "", "trusted_proxies has no effect"},
		{head + "trusted_proxies = 'proxy.test'", "", "", "neither an IP address nor a CIDR block"},
		{"listen = ['ws://:1/a', ':1']\nkey = 'alice.key'", "", "", `listen = "ws://*:1/a" and listen = "*:1" need the same address`},
		{clientOf("'https://a.test/?hunter2'"), "", "", "t.toml:1: server: for a link over WebSocket, write wss://"},
		{clientOf("'a.test:443/t'"), "", "", "a whole URL"},
		{clientOf("'wss:/a.test/t'"), "", "", "a whole URL"},
		{"listen = ':7400/udp'\nkey = 'alice.key'", "", "", "which is TCP"},
		{clientHead + "header = 'Bearer hunter2'", "", "", `t.toml:4: header: want "NAME: VALUE"`},
		{clientHead + "header = 'A: hunter2'", "", "", "header has no effect"},
		{clientOf("'ws://a.test/?hunter2'") + "header = 'A: hunter2'", "", "", "goes to ws://a.test/ unencrypted"},
		{clientHead + "tls_ca = 'key'", "", key, "t.toml:4: tls_ca: "},
	} {
		server, client, err := Load(saveWithPEM(t, tt.text, tt.cert, tt.key))
		got := fmt.Sprint(err)
		if server != nil {
			got = fmt.Sprint(server.Warnings, server.CheckListeners())
		} else if client != nil {
			got = fmt.Sprint(client.Warnings)
		}
		if !strings.Contains(got, tt.want) || strings.Contains(got, "hunter2") || strings.Contains(got, key[70:90]) {
			t.Errorf("%q: got %s, want %q", tt.text, got, tt.want)
		}
	}
}

func TestCertificatesAsPeopleSaveThem(t *testing.T) {
	leaf, issuer := testcert.New("a.test"), testcert.New("ca.test")
	whole := "subject=CN = test\n" + string(leaf.PEM) + string(leaf.KeyPEM) + string(issuer.PEM)
	for name, file := range map[string]string{
		"clean":         whole,
		"BOM and CRLF":  "\ufeff" + strings.ReplaceAll(strings.TrimPrefix(whole, "subject=CN = test\n"), "\n", "\r\n"),
		"UTF-16":        "\xff\xfe" + strings.Join(strings.Split(whole, ""), "\x00") + "\x00",
		"from a chat":   "```\n" + strings.ReplaceAll(whole, "\n", " \n\u00a0 ") + "```",
		"no last break": strings.TrimSpace(whole),
		"joined by cat": strings.ReplaceAll(whole, "-----\n-----BEGIN", "-----\ufeff-----BEGIN"),
	} {
		s := loadServer(t, Source{File: saveWithPEM(t, withCert, file, file)})
		if got := s.WebSocket.Certificate; len(got.Certificate) != 2 || !got.Leaf.Equal(leaf.TLS.Leaf) {
			t.Errorf("%s: got %d certificates", name, len(got.Certificate))
		}
	}
}

func TestOnlyURLsUseTheEnvironmentsProxy(t *testing.T) {
	t.Setenv("NO_PROXY", "near.test")
	servers := clientOf("['a.test:1', 'ws://a.test', 'wss://a.test', 'wss://near.test']")
	for _, tt := range []struct{ variable, text, want string }{
		{"env.test:1", servers, "<nil> http://env.test:1 http://env.test:1 <nil> "},
		{"env.test:1", servers + "proxy = 'https://p'", strings.Repeat("https://p:443 ", 4)},
		{"ftp://env.test", clientOf("['a.test:1', 'wss://near.test']"), "<nil> <nil> "},
		{"ftp://env.test", servers, "the environment: HTTPS_PROXY: want http://"},
	} {
		t.Setenv("HTTPS_PROXY", tt.variable)
		c, err := LoadClient(Source{File: save(t, tt.text)})
		var got string
		if err != nil {
			got = err.Error()
		} else {
			for _, server := range c.Servers {
				got += fmt.Sprint(c.ProxyFor(server), " ")
			}
		}
		if !strings.HasPrefix(got, tt.want) {
			t.Errorf("%s, %q: got %q, want %q", tt.variable, tt.text, got, tt.want)
		}
	}
}

func FuzzCertificates(f *testing.F) {
	f.Add(testcert.New("a.test").PEM)
	f.Fuzz(func(t *testing.T, file []byte) {
		if certs, err := parseCertificates(file); (err == nil) == (len(certs) == 0) {
			t.Errorf("got %d certificates and %v", len(certs), err)
		}
	})
}

func TestMistypedURLKeepsItsQuerySecret(t *testing.T) {
	for _, url := range []string{"tunnel.test/t?hunter2", "tunnel.test:443/t?hunter2", "wss:/tunnel.test/t?hunter2", "wss//tunnel.test?hunter2", "me:hunter2@tunnel.test:443"} {
		_, err := LoadClient(Source{File: save(t, clientHead), Flags: map[string][]string{"server": {url}}})
		if err == nil || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s: got %v", url, err)
		}
	}
}
