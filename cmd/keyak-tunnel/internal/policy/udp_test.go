package policy

import (
	"net/netip"
	"testing"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
)

func TestOnlyAUDPRuleAllowsUDP(t *testing.T) {
	for _, text := range []string{"*:*", "*:53", "10.0.0.2:53", "10.0.0.0/8:1-99"} {
		for ruleUDP, rule := range map[bool]string{false: text, true: text + "/udp"} {
			rules := Rules{must(ParseListen(rule))}
			for _, udp := range []bool{false, true} {
				a, name := endpoint.Addr{Host: "10.0.0.2", Port: 53, UDP: udp}, endpoint.Addr{Host: "dns", Port: 53, UDP: udp}
				want := udp == ruleUDP
				if rules.AllowTarget(a, a.IP()) != want || rules.AllowListen(a) != want || rules.AllowTarget(name, a.IP()) != want {
					t.Errorf("rule %s, address %v: want %v", rule, a, want)
				}
				if !want && rules.WorthResolving(name) {
					t.Errorf("rule %s has %v resolved", rule, name)
				}
			}
		}
	}
}

func TestASocketNamedUDPStaysASocket(t *testing.T) {
	rules := Rules{must(Parse("/run/udp"))}
	if !rules.AllowTarget(endpoint.Addr{Path: "/run/udp"}, netip.Addr{}) || rules.AllowTarget(endpoint.Addr{Path: "/run"}, netip.Addr{}) {
		t.Error("the rule lost its last element")
	}
}

func TestAllowFrom(t *testing.T) {
	list := Networks{must(ParseNetwork("10.0.0.0/8")), must(ParseNetwork("fe80::1"))}
	for ip, want := range map[string]bool{"10.1.2.3": true, "::ffff:10.1.2.3": true, "fe80::1%eth0": true, "11.0.0.1": false, "::1": false} {
		if a := netip.MustParseAddr(ip); list.Admits(a) != want || !(Networks{}).Admits(a) {
			t.Errorf("%s: want %v from the list, and true from none", ip, want)
		}
	}
}

func FuzzUDPRule(f *testing.F) {
	f.Add("*:*", "10.0.0.2:53")
	f.Add("10.0.0.0/8:53/udp", "10.0.0.2:53")
	f.Fuzz(func(t *testing.T, ruleText, targetText string) {
		rule, _ := Parse(ruleText)
		target, err := endpoint.ParseTarget(targetText)
		if err != nil || target.IsUnix() || target.IP().IsUnspecified() {
			return
		}
		_, says := endpoint.CutUDP(ruleText)
		for _, target.UDP = range []bool{false, true} {
			if (Rules{rule}).AllowTarget(target, target.IP()) && says != target.UDP {
				t.Errorf("rule %q allows %v", ruleText, target)
			}
			if own, err := Parse(target.String()); err != nil || !(Rules{own}).AllowTarget(target, target.IP()) {
				t.Errorf("%q as a rule does not allow itself (%v)", target, err)
			}
		}
	})
}
