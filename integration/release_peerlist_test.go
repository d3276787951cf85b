//go:build unix

package integration

import (
	"encoding/base64"
	"fmt"
	"slices"
	"strings"

	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

// The file has each kind of line. $0 is a key that the second release's manual shows.
const (
	peerFile = `# who may connect
$0 alice

$1 build server   # until May; then $5
$2
$3	café#2
$4 alice
$4 alice
# $6 left
`
	peerNames = `"alice";"build server";"";"café#2";"alice";unlisted;unlisted;`
)

var peerFileForms = formsWith(map[string]form{
	"two files joined": replacing("\n\n", "\n\ufeff"),
	"no padding":       replacing("=", ""),
	"a large fleet": func(text string) string {
		var fleet strings.Builder
		for key := range slices.Chunk(testnet.Data(0, 32*100_000), 32) {
			fmt.Fprintf(&fleet, "%s device-%x.example.com\n", publicKeyText(key), key[:4])
		}
		return fleet.String() + text
	},
})

func publicKeyText(random []byte) string {
	random[31] &= 0x3f // no X25519 key has the top bit, or is as large as the prime
	return base64.StdEncoding.EncodeToString(random)
}

// peerListBreaks has a program load a peer list's file in each form.
func peerListBreaks(s *site, released, next build) (breaks []string) {
	keys := []string{"hSDwCYkwp1R0i33ctD73Wg2/Og0mOBr066SpjqqbTmo="}
	for key := range slices.Chunk(testnet.Data(1, 32*6), 32) {
		keys = append(keys, publicKeyText(key))
	}
	text := peerFile
	for i, key := range keys {
		text = strings.ReplaceAll(text, fmt.Sprint("$", i), key)
	}
	for name, save := range peerFileForms {
		args := append([]string{"names", s.write("peers.txt", save(text))}, keys...)
		if got, err := s.tryProgram(released.program(s.T), "", args...); got != peerNames {
			s.Fatalf("%s: the release itself gives %s: %v", name, got, err)
		}
		if got, err := s.tryProgram(next.program(s.T), "", args...); got != peerNames {
			breaks = append(breaks, fmt.Sprintf("%s: got %s, want %s: %v", name, got, peerNames, err))
		}
	}
	return breaks
}
