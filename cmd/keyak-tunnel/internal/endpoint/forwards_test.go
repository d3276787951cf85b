package endpoint

import (
	"fmt"
	"strings"
	"testing"
)

var rangesAndUDP = []struct {
	mode       Mode
	spec, want string // the number of forwards, the first and the last
}{
	{Local, "5353:10.0.0.2:53/udp", "1 localhost:5353/udp 10.0.0.2:53/udp localhost:5353/udp 10.0.0.2:53/udp"},
	{Reverse, "[::1]:0:[::1]:53/UDP", "1 [::1]:0/udp [::1]:53/udp [::1]:0/udp [::1]:53/udp"},
	{Local, "8000-8010:h:9000-9010", "11 localhost:8000 h:9000 localhost:8010 h:9010"},
	{Reverse, ":1-2:h:65534-65535/udp", "2 *:1/udp h:65534/udp *:2/udp h:65535/udp"},
	{Local, "64512-65535:h:1-1024", "1024 localhost:64512 h:1 localhost:65535 h:1024"},
	{Local, "80-80:h:81", "1 localhost:80 h:81 localhost:80 h:81"},

	// These had a meaning before there were ranges and UDP.
	{Local, "53:/run/udp", "1 localhost:53 /run/udp localhost:53 /run/udp"},
	{Reverse, "127.0.0.1:53:53/udp", "1 127.0.0.1:53 ./53/udp 127.0.0.1:53 ./53/udp"},
	{Local, "1-2:80:/a", "1 1-2:80 /a 1-2:80 /a"},
	{SOCKS, "1080/udp", "1 ./1080/udp :0 ./1080/udp :0"},
}

func TestRangesAndUDP(t *testing.T) {
	for _, tt := range rangesAndUDP {
		fs, err := ParseForwards(tt.mode, tt.spec)
		if err != nil {
			t.Errorf("%v %q: %v", tt.mode, tt.spec, err)
			continue
		}
		first, last := fs[0], fs[len(fs)-1]
		if got := fmt.Sprint(len(fs), first.Listen, first.Target, last.Listen, last.Target); got != tt.want {
			t.Errorf("%v %q = %s, want %s", tt.mode, tt.spec, got, tt.want)
		}
	}
}

func TestBadRangesAndUDPNameTheFault(t *testing.T) {
	for spec, want := range map[string]string{
		"8000-8010:h:80":        "same number of ports",
		"80:h:8000-8010":        "same number of ports",
		"8010-8000:h:1-11":      "backwards",
		"1-1025:h:1-1025":       "limit is 1024",
		"0-65535:h:0-65535":     "limit is 1024",
		"0-1:h:1-2":             "port 0",
		"1-2:h:0-1":             "port 0",
		"1-2-3:h:1-3":           "not a number",
		"1-2:/a.sock":           "not a number",
		"53:h:dns/udp":          "not a number",
		"53:h:53/tcp":           "leave /tcp out",
		"/a.sock:h:53/udp":      "socket's path",
		"53:h:53/upd":           "only /udp may follow",
		"::1:53:h:53/udp":       "in brackets",
		"example.org:1:h:1/udp": "only on an IP address",
	} {
		if _, err := ParseForwards(Reverse, spec); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", spec, err, want)
		}
	}
}

// What OpenSSH's forms can read draws a doubt, and the rest an error.
func TestAProtocolInTheWrongPlaceIsExplained(t *testing.T) {
	for mode, specs := range map[Mode][]string{
		Local: {"53/udp:h:53", "53/TCP:h:53", "53/udp:h:53/udp", "udp:53:h:53", "udp://53:h:53", "udp/53:h:53",
			"53:h/udp:53", "53:h:53:udp", "53:53/udp", "53/udp", "127.0.0.1:53/udp:h:53", "1-2/udp:h:1-2"},
		Reverse: {"53/udp:h:53", "udp:53:h:53", "53:53/udp", "127.0.0.1:53:53/udp"},
		SOCKS:   {"1080/udp", "udp:1080", "127.0.0.1:1080/udp"},
	} {
		want := "very end"
		if mode == SOCKS {
			want = "both TCP and UDP"
		}
		for _, spec := range specs {
			fs, err := ParseForwards(mode, spec)
			got := fmt.Sprint(err)
			if err == nil {
				got = fs[0].Doubt()
			}
			if !strings.Contains(got, want) {
				t.Errorf("%v %q: got %q", mode, spec, got)
			}
		}
	}
	for _, spec := range []string{"53:udp:53/udp", "53:/run/udp", "/run/53/udp:h:53", "run/udp:h:53"} {
		if fs, err := ParseForwards(Local, spec); err != nil || fs[0].Doubt() != "" {
			t.Errorf("%q: got %+v, %v", spec, fs, err)
		}
	}
}

func TestUDPAndTCPShareAPort(t *testing.T) {
	tcp := Addr{Host: AllInterfaces, Port: 53}
	udp := Addr{Host: Localhost, Port: 53, UDP: true}
	second, _ := udp.Secondary()
	if tcp.Covers(udp) || tcp.Covers(second) || !udp.Covers(udp.Primary()) {
		t.Errorf("%v and %v are mixed up", tcp, udp)
	}
}

func FuzzForwards(f *testing.F) {
	for _, tt := range rangesAndUDP {
		f.Add(tt.spec)
	}
	f.Fuzz(func(t *testing.T, spec string) {
		for _, mode := range []Mode{Local, Reverse, SOCKS} {
			fs, err := ParseForwards(mode, spec)
			if plain, plainErr := ParseForward(mode, spec); plainErr == nil && (len(fs) != 1 || fs[0] != plain) {
				t.Fatalf("%q is %v in OpenSSH's forms, and became %v, %v", spec, plain, fs, err)
			}
			if len(fs) > MaxRange || (err == nil) == (len(fs) == 0) {
				t.Fatalf("%q gives %d forwards and %v", spec, len(fs), err)
			}
			for _, fw := range fs {
				if fw.Listen.UDP != fw.Target.UDP || fw.Listen.UDP && (fw.Listen.IsUnix() || fw.Target.IsUnix()) {
					t.Fatalf("%q gives %+v", spec, fw)
				}
				fw.Listen.UDP, fw.Target.UDP = false, false
				checkCanonical(t, fw.Listen, ParseListen)
				if mode != SOCKS {
					checkCanonical(t, fw.Target, ParseTarget)
				}
			}
		}
	})
}
