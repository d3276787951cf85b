// Package recorded reads the conversations in testdata, which pin the wire format.
// Those files are never regenerated: if a test disagrees with one, the change would
// cut off every released peer.
package recorded

import (
	"encoding/hex"
	"encoding/json"
	"os"
)

// A Conversation is one connection, from the preamble to both close records.
type Conversation struct {
	Name     string `json:"name"` // of an unusual one
	Pattern  string `json:"pattern"`
	Instance string `json:"instance"`
	Protocol string `json:"protocol"`
	PSK      Bytes  `json:"psk"`

	Client End `json:"client"`
	Server End `json:"server"`

	SUV      Bytes `json:"suv"`
	Exported Bytes `json:"exported"` // 32 bytes for "label" and "context"

	// Only conversations with certificates have these.
	Time int64 `json:"time"` // on both clocks
	Root Bytes `json:"root"`
}

// An End is what one side chose, and what it sent.
type End struct {
	StaticKey    Bytes    `json:"static_key"`
	EphemeralKey Bytes    `json:"ephemeral_key"`
	KEMRandom    Bytes    `json:"kem_random"` // the client's seed d‖z, or the server's m
	Instances    []string `json:"instances"`
	Protocols    []string `json:"protocols"`

	Flights  []Bytes `json:"flights"`
	Messages []Bytes `json:"messages"`
	Records  []Bytes `json:"records"` // one for each message, then the close record

	// Only unusual conversations have these.
	Peers       []Bytes `json:"peers"`
	ExtraFields Bytes   `json:"extra_fields"` // appended to each payload
	Outcome     string  `json:"outcome"`

	// Only conversations with certificates have these, and Peers and Outcome.
	Chain     []Bytes  `json:"chain"`
	LeafKey   Bytes    `json:"leaf_key"` // an Ed25519 seed
	PeerNames []string `json:"peer_names"`
	PeerName  string   `json:"peer_name"`
}

// Bytes are written in hexadecimal.
type Bytes []byte

// UnmarshalText implements [encoding.TextUnmarshaler].
func (b *Bytes) UnmarshalText(text []byte) (err error) {
	*b, err = hex.AppendDecode(nil, text)
	return err
}

// Load returns the whole connections. It is for the tests of a package just below
// the module's root.
func Load() ([]Conversation, error) { return load("conversations.json") }

// LoadUnusual is like Load, for handshakes that fail or have unknown fields.
func LoadUnusual() ([]Conversation, error) { return load("unusual-conversations.json") }

// LoadCertificates is like Load, for handshakes with certificates.
func LoadCertificates() ([]Conversation, error) { return load("certificate-conversations.json") }

func load(name string) (conversations []Conversation, err error) {
	file, err := os.ReadFile("../testdata/" + name)
	if err == nil {
		err = json.Unmarshal(file, &conversations)
	}
	return conversations, err
}
