package outbound

import (
	"fmt"
	"strings"
	"testing"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

func TestProxyFromTheEnvironment(t *testing.T) {
	for text, want := range map[string]string{
		"":                        "<nil> <nil>",
		"proxy:3128":              "http://proxy:3128",
		"u:hunter2@proxy:3128":    "http://proxy:3128",
		"https://proxy/":          "https://proxy:443",
		"ftp://u:hunter2@proxy:1": "HTTPS_PROXY: want",
	} {
		t.Setenv("HTTPS_PROXY", "")
		t.Setenv("https_proxy", text+" ")
		if got := fmt.Sprintln(FromEnvironment(nil)); !strings.Contains(got, want) || strings.Contains(got, "hunter2") {
			t.Errorf("%q: got %q, want %q", text, got, want)
		}
	}
}

func TestExemptServers(t *testing.T) {
	t.Setenv("NO_PROXY", "corp.test, 10.0.0.0/8,a.test:8443")
	for text, want := range map[string]bool{
		"corp.test:443": true, "x.corp.test:80": true, "10.1.2.3:443": true, "a.test:8443": true, "localhost:1": true, "[::1]:1": true,
		"notcorp.test:443": false, "a.test:443": false, "192.0.2.1:443": false,
	} {
		if got := Exempt(testnet.Must(endpoint.ParseTarget(text))); got != want {
			t.Errorf("%s: got %v", text, got)
		}
	}
}
