// Package vectors gives tests the Keccak team's known answers, which are kept
// outside the repository, in the folder that KEYAK_VECTORS names.
package vectors

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"os"
	"path/filepath"
	"testing"
)

// Hex is a byte string that is written in hexadecimal.
type Hex []byte

// UnmarshalText decodes the hexadecimal text.
func (h *Hex) UnmarshalText(text []byte) (err error) {
	*h, err = hex.AppendDecode(nil, text)
	return err
}

// Load returns the cases in the named file, which holds one JSON object a line.
// It skips the test if KEYAK_VECTORS is not set.
func Load[Case any](tb testing.TB, name string) []Case {
	tb.Helper()
	dir := os.Getenv("KEYAK_VECTORS")
	if dir == "" {
		tb.Skip("KEYAK_VECTORS is not set")
	}
	file, err := os.ReadFile(filepath.Join(dir, name))
	if err != nil {
		tb.Fatal(err)
	}
	dec := json.NewDecoder(bytes.NewReader(file))
	dec.DisallowUnknownFields() // a field that no test reads is a check that is missing
	var cases []Case
	for dec.More() {
		var c Case
		if err := dec.Decode(&c); err != nil {
			tb.Fatalf("%s, case %d: %v", name, len(cases)+1, err)
		}
		cases = append(cases, c)
	}
	if len(cases) == 0 {
		tb.Fatalf("%s holds no cases", name)
	}
	return cases
}
