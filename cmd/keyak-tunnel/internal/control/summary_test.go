package control

import (
	"encoding/json"
	"os"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/rivo/uniseg"

	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
	"github.com/keyaknet/keyaknet/internal/textfile"
)

func sample() *Status {
	return &Status{
		Role: "server", Version: "v1.0.0", Key: "SERVER_KEY", Uptime: 273600, Ready: true, Listen: []string{"0.0.0.0:7400"},
		Peers: []Peer{{Name: "backup", Key: "BACKUP_KEY"}, {Name: "laptop", Key: "LAPTOP_KEY"}, {Name: "phone", Key: "PHONE_KEY"}},
		Links: []Link{
			{Peer: "laptop", Address: "192.0.2.7:50112", Carrier: "tcp", Congestion: "bbr", State: LinkUp, Age: 7620, RoundTrip: 0.0183, Bytes: Bytes{1_320_000_000, 4_510_000}},
			{Peer: "phone", Address: "198.51.100.4:41830", Carrier: "wss", State: LinkAway, Age: 1500, Away: 42, RoundTrip: 0.064, Bytes: Bytes{94_000, 21_000}},
		},
		Forwards: []Forward{{Peer: "laptop", Mode: "reverse", Network: TCP, Listen: "127.0.0.1:8080", Open: true}},
		Connections: []Connection{
			{Peer: "laptop", Mode: "local", Network: TCP, From: "192.0.2.7:50112", Target: "db.internal:5432", Age: 312, Bytes: Bytes{1_300_000_000, 81_920}},
			{Peer: "laptop", Mode: "reverse", Network: TCP, From: "127.0.0.1:39514", Listen: "127.0.0.1:8080", Age: 3, Bytes: Bytes{412, 18_000}},
			{Peer: "laptop", Mode: "local", Network: UDP, From: "192.0.2.7:50112", Target: "10.0.0.2:53", Age: 8, Bytes: Bytes{120, 56}},
			{Peer: "phone", Mode: "local", Network: TCP, From: "198.51.100.4:41830", Target: "127.0.0.1:22", Age: 1499, Bytes: Bytes{88_000, 15_000}},
		},
	}
}

func TestSummaryIsAsTheManualShows(t *testing.T) {
	if got := sample().Summary(); !strings.Contains(string(testnet.Must(os.ReadFile("../../../../docs/control.md"))), got+"```") {
		t.Errorf("docs/control.md does not show:\n%s", got)
	}
}

func TestSummaryOfACrowdIsShortAndKeepsWhatMatters(t *testing.T) {
	s := crowded(1000, 10000)
	s.Forwards = append(s.Forwards, Forward{Listen: "*:443", Problem: "denied"})
	got := s.Summary()
	if lines := strings.Count(got, "\n"); lines > 80 {
		t.Errorf("%d lines:\n%s", lines, got)
	}
	for _, want := range []string{"10004 connections", "1 away", "away 42s", "not open: denied", "192.0.2.1:9999", "and 9992 more connections", "and 991 more peers"} {
		if !strings.Contains(got, want) {
			t.Errorf("no %q in:\n%s", want, got)
		}
	}
}

func TestSummaryGivesTheWholeReasonForAClosedForward(t *testing.T) {
	const problem = "the server's keyak-tunnel is too old for UDP, so upgrade it"
	if got := (&Status{Forwards: []Forward{{Problem: problem}}}).Summary(); !strings.Contains(got, problem) {
		t.Errorf("got:\n%s", got)
	}
}

func TestColumnsAlignWithWideCharacters(t *testing.T) {
	s := &Status{Peers: []Peer{{Name: "東京の端末"}, {Name: "cafe\u0301"}, {Name: strings.Repeat("語", 40)}}}
	_, table, _ := strings.Cut(s.Summary(), "\n\n")
	for line := range strings.Lines(table) {
		if got, want := uniseg.StringWidth(line), len("...  LINKS  CONNECTIONS")+44; got != want {
			t.Errorf("%q is %d wide, want %d", line, got, want)
		}
	}
}

func TestUnits(t *testing.T) {
	for n, want := range map[int64]string{999: "999 B", 1000: "1.0 KiB", 1023948: "999.9 KiB", 1023949: "1.0 MiB", 1<<63 - 1: "8.0 EiB"} {
		if got := formatBytes(n); got != want {
			t.Errorf("%d bytes: got %s, want %s", n, got, want)
		}
	}
	for age, want := range map[Seconds]string{59.9: "59s", 60: "1m00s", 3599: "59m59s", 3600: "1h00m", 86400: "1d00h"} {
		if got := formatAge(age); got != want {
			t.Errorf("%v s: got %s, want %s", age, got, want)
		}
	}
}

func FuzzTextStaysText(f *testing.F) {
	for _, seed := range []string{"\x1b[2J", "a\nPEER\tb", "\u009b31m\x7f", "\u202egpj", "\xff\U000e0001", strings.Repeat("語", 500)} {
		f.Add(seed)
	}
	withText := func(text string) *Status {
		return &Status{
			Version: text, Problem: "x" + text, ReloadError: "x" + text, Peers: []Peer{{Name: text}},
			Links:       []Link{{Peer: text, Address: text, Version: text}},
			Forwards:    []Forward{{Listen: text, Problem: text}},
			Connections: []Connection{{Peer: text, Target: text}},
		}
	}
	f.Fuzz(func(t *testing.T, text string) {
		s := withText(text)
		summary := s.Summary()
		if strings.Count(summary, "\n") != strings.Count(withText("a").Summary(), "\n") || !utf8.ValidString(summary) ||
			strings.ContainsFunc(strings.ReplaceAll(summary, "\n", ""), textfile.Unprintable) {
			t.Errorf("got %q", summary)
		}
		var back Status
		encoded := escapeJSON(testnet.Must(json.Marshal(s)))
		if err := json.Unmarshal(encoded, &back); err != nil || back.Version != string([]rune(text)) || strings.ContainsFunc(string(encoded), textfile.Unprintable) {
			t.Errorf("got %q, %v", encoded, err)
		}
	})
}
