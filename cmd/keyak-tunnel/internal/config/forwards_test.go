package config

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
)

func TestRangesAndUDPShareNoAddress(t *testing.T) {
	c, err := LoadClient(Source{File: save(t, clientHead+`local = ["53-55:dns:53-55", "53-55:dns:53-55/udp"]`)})
	if err != nil {
		t.Fatal(err)
	}
	if err := c.CheckListeners(); err != nil || len(c.Forwards) != 6 || c.Forwards[5].Target.String() != "dns:55/udp" {
		t.Errorf("got %v, %v", c.Forwards, err)
	}
}

func TestAllowFromAsAFlagAppliesToEachPeer(t *testing.T) {
	key := strings.TrimSuffix(save(t, ""), "t.toml") + "alice.key"
	s := loadServer(t, Source{Flags: map[string][]string{"listen": {":1"}, "key": {key}, "peer": {bobPublic}, "allow-from": {"10.0.0.0/8", "::1"}}})
	for _, p := range s.Peers {
		if !p.AllowFrom.Admits(netip.IPv6Loopback()) || p.AllowFrom.Admits(netip.MustParseAddr("127.0.0.1")) {
			t.Errorf("got %v", p.AllowFrom)
		}
	}
}

func TestFaultsInForwardsAndAllowFrom(t *testing.T) {
	for file, want := range map[string]string{
		clientHead + `local = ["50-60:h:50-60/udp", "55:h:1/udp"]`: "another forward listens on localhost:55/udp",
		clientHead + `send_proxy_protocol = "h:53/udp"`:            "UDP target",
		clientHead + `resume_timeout = "7d"`:                       "largest unit is the hour",
		clientHead + `resume_grace = "0s"`:                         "from 100ms to 720h",
		head + peer + `allow = "10.0.0.2/udp:53"`:                  "/udp at the very end",
		head + peer + `allow_listen = "udp:*:53"`:                  "/udp at the very end",
		clientHead + `allow_from = []`:                             "the list is empty",
		clientHead + `allow_from = "example.org"`:                  "neither an IP address nor a CIDR block",
		clientHead + `allow_from = "fe80::1%eth0"`:                 "every interface",
		head + peer + `allow_from = "fe80::1%eth0"`:                "every interface",
		head + "trusted_proxies = 'fe80::1%eth0'\n" + peer:         "every interface",
		head + peer + `allow_from = []`:                            "the list is empty",
		head + peer + `allow_from = "10.0.0.1/8"`:                  "host bits",
		head + peer + `allow = "h:53/tcp"`:                         "leave /tcp out",
		head + "allow_from = \"::1\"\n" + peer:                     "belongs to a peer",
	} {
		if _, _, err := Load(save(t, file)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s\ngot %v, want %q", file, err, want)
		}
	}
}

func TestClientsAllowFromWarnsThatItSkipsReverseForwards(t *testing.T) {
	c, err := LoadClient(Source{File: save(t, clientHead+"allow_from = '::1'\nreverse = '80:h:80'")})
	if err != nil || len(c.otherWarnings()) != 1 || !strings.Contains(c.otherWarnings()[0], "at the server") {
		t.Errorf("got %+v, %v", c, err)
	}
}

func TestAForwardThatIsProbablyMisreadDrawsAWarning(t *testing.T) {
	c, err := LoadClient(Source{File: save(t, clientHead+`local = "5353/udp:h:53"`)})
	if err != nil || len(c.otherWarnings()) != 1 || !strings.Contains(c.otherWarnings()[0], "5353/udp is taken for a socket's path") {
		t.Errorf("got %+v, %v", c, err)
	}
}

func TestRangesCannotAskForForwardsWithoutEnd(t *testing.T) {
	var specs []string
	for host := range maxForwards/1024 + 1 {
		specs = append(specs, fmt.Sprintf("[fd00::%x]:1-1024:h:1-1024", host))
	}
	load := func(specs []string) (*Client, error) {
		return LoadClient(Source{File: save(t, clientHead), Flags: map[string][]string{"local": specs}})
	}
	if c, err := load(specs[1:]); err != nil || len(c.Forwards) != maxForwards {
		t.Errorf("at the limit: got %v", err)
	}
	if _, err := load(specs); !strings.Contains(fmt.Sprint(err), "at most 262144 forwards") {
		t.Errorf("past the limit: got %v", err)
	}
}
