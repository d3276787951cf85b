package policy

import (
	"net/netip"
	"strings"
	"testing"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

var targetCases = []struct {
	rule, target, dialled string
	want                  bool
}{
	{"127.0.0.1:5432", "127.0.0.1:5432", "", true},
	{"127.0.0.1:5432", "127.0.0.1:5433", "", false},
	{"127.0.0.1:5432", "localhost:5432", "", false},
	{"127.0.0.1:5432", "localhost:5432", "127.0.0.1", true},
	{"127.0.0.1:5432", "localhost:5432", "::1", false},
	{"[::1]:8888", "[::1]:8888", "", true},
	{"10.0.0.0/8:22", "[::ffff:10.1.2.3]:22", "", true},
	{"10.0.0.0/8:22", "a.internal:22", "::ffff:10.1.2.3", true},
	{"10.0.0.0/8:22", "10.0.0.1.example:22", "127.0.0.1", false},
	{"[::/0]:22", "[::ffff:127.0.0.1]:22", "", false},
	{"[::/0]:22", "[::]:22", "", false},
	{"0.0.0.0/2:22", "0.0.0.0:22", "", false},
	{"[fe80::/10]:22", "[fe80::1%eth0]:22", "", false},
	{"[fe80::1%eth0]:22", "[fe80::1%eth0]:22", "", true},
	{"*.internal:443", "A.b.Internal.:443", "", true},
	{"*.internal:443", "internal:443", "", false},
	{"*.internal:443", "xinternal:443", "", false},
	{"*.internal:443", "a.internal.example:443", "", false},
	{"*.internal:443", "[fe80::1%a.internal]:443", "", false},
	{"db:8000-8010", "db:8000", "", true},
	{"db:8000-8010", "db:8010", "", true},
	{"db:8000-8010", "db:7999", "", false},
	{"db:8000-8010", "db:8011", "", false},
	{"*:*", "[::1]:1", "", true},
	{"*:*", "/run/docker.sock", "", false},
	{"/run/app/*.sock", "/run/app/a.sock", "", true},
	{"/run/app/*", "/run/app/../docker.sock", "", false},
	{"/run/app/*", "/run/app/sub/a.sock", "", false},
	{"/run/[a]?", "/run/ab", "", false},
	{"/run/app/*", "localhost:1", "", false},
}

func TestTargetRules(t *testing.T) {
	for _, tt := range targetCases {
		target := must(endpoint.ParseTarget(tt.target))
		dialled := target.IP()
		if tt.dialled != "" {
			dialled = netip.MustParseAddr(tt.dialled)
		}
		if got := (Rules{must(Parse(tt.rule))}).AllowTarget(target, dialled); got != tt.want {
			t.Errorf("rule %s, target %s at %v: got %v", tt.rule, target, dialled, got)
		}
		if (Rules{}).AllowTarget(target, dialled) || (Rules{{}}).AllowTarget(target, dialled) {
			t.Errorf("%s is allowed without a rule", target)
		}
	}
}

func TestListenRules(t *testing.T) {
	for _, tt := range []struct {
		rule, addr string
		want       bool
	}{
		{"localhost:80", "127.0.0.1:80", true},
		{"127.0.0.1:80", "localhost:80", true},
		{"127.0.0.1:80", "*:80", false},
		{"127.0.0.1:80", "0.0.0.0:80", false},
		{"0.0.0.0:80", "0.0.0.0:80", true},
		{"0.0.0.0/0:80", "*:80", false},
		{"0.0.0.0/0:80", "0.0.0.0:80", true},
		{"0.0.0.0/1:80", "0.0.0.0:80", false},
		{"0.0.0.0/1:80", "[::ffff:0.0.0.0]:80", false},
		{"0.0.0.0/1:80", "127.0.0.1:80", true},
		{"[::/0]:80", "[::]:80", true},
		{"[::/64]:80", "[::]:80", false},
		{"[::/64]:80", "[::1]:80", true},
		{"224.0.0.0/3:80", "240.0.0.1:80", true},
		{"*:80", "[::]:80", true},
		{"*:80", "*:80", true},
		{"127.0.0.1:1-65535", "127.0.0.1:0", false},
		{"127.0.0.1:*", "127.0.0.1:0", true},
	} {
		if got := (Rules{must(ParseListen(tt.rule))}).AllowListen(must(endpoint.ParseListen(tt.addr))); got != tt.want {
			t.Errorf("rule %s, address %s: got %v", tt.rule, tt.addr, got)
		}
	}
}

func TestNamesAreResolvedOnlyForAddressRules(t *testing.T) {
	rules := Rules{must(Parse("10.0.0.0/8:22")), must(Parse("db:80"))}
	for target, want := range map[string]bool{"a:22": true, "a:80": false, "11.0.0.1:22": false, "/a": false} {
		if got := rules.WorthResolving(must(endpoint.ParseTarget(target))); got != want {
			t.Errorf("%s: got %v", target, got)
		}
	}
}

func TestBadRulesNameTheFault(t *testing.T) {
	for rule, want := range map[string]string{
		"db":                   "want HOST:PORT",
		"10.0.0.0/8":           "want HOST:PORT",
		":22":                  "host is missing",
		"::1:22":               "in brackets",
		"10.0.0.*:22":          "CIDR",
		"10.1.2.3/8:22":        "host bits",
		"10.0.0.0/33:22":       "CIDR",
		"[::ffff:0:0/96]:22":   "plain IPv4",
		"db:90-80":             "backwards",
		"db:80,81":             "not a number",
		"*..internal:80":       "not a pattern",
		"./a.sock":             "absolute",
		"example.org:80":       "not a name",
		"https://example.org/": "not a URL",
	} {
		if _, err := ParseListen(rule); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", rule, err, want)
		}
	}
}

func TestListenRulesForMoreThanTheySayAreRefused(t *testing.T) {
	for host, want := range map[string]string{
		"239.1.2.3": "multicast", "[::ffff:239.1.2.3]": "multicast", "224.0.0.0/4": "multicast", "239.1.0.0/16": "multicast",
		"[ff02::fb]": "multicast", "[ff02::fb%eth0]": "multicast", "[ff00::/8]": "multicast", "[::%eth0]": "every interface",
	} {
		for _, rule := range []string{host + ":5001", host + ":5001/udp"} {
			if _, err := ParseListen(rule); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("%q: got %v, want %q", rule, err, want)
			}
			if _, err := Parse(rule); err != nil {
				t.Errorf("%q as a rule for targets: %v", rule, err)
			}
		}
	}
}

// The log offers a refused target's own text as the rule to add, so that rule
// must parse and allow it. And no rule may mix up sockets and hosts.
func FuzzRule(f *testing.F) {
	for _, tt := range targetCases {
		f.Add(tt.rule, tt.target)
	}
	f.Fuzz(func(t *testing.T, ruleText, targetText string) {
		rule, ruleErr := Parse(ruleText)
		target, err := endpoint.ParseTarget(targetText)
		if err != nil || endpoint.CheckRemote(target) != nil || target.IP().IsUnspecified() {
			return
		}
		if own, err := Parse(target.String()); err != nil || !(Rules{own}).AllowTarget(target, target.IP()) {
			t.Errorf("%q as a rule does not allow itself (%v)", target, err)
		}
		if (Rules{rule}).AllowTarget(target, target.IP()) && (ruleErr != nil || endpoint.IsPath(ruleText) != target.IsUnix()) {
			t.Errorf("rule %q allows %q", ruleText, target)
		}
	})
}
