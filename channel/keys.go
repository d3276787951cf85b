package channel

import "github.com/keyaknet/keyaknet/handshake"

type (
	// A PrivateKey is the X25519 identity of one end.
	PrivateKey = handshake.PrivateKey

	// A PublicKey names a peer. It is comparable, and prints as base64.
	PublicKey = handshake.PublicKey
)

// GenerateKey returns a new random key. Its Save method writes it to a file.
func GenerateKey() (*PrivateKey, error) { return handshake.GenerateKey() }

// LoadPrivateKey reads the file at path, of up to 64 KiB, with [ParsePrivateKey]. In
// bare base64 a public key looks the same, so it refuses that form under a name such
// as id.pub.
func LoadPrivateKey(path string) (*PrivateKey, error) { return handshake.LoadPrivateKey(path) }

// ParsePrivateKey reads an X25519 key in PKCS #8 PEM, or in base64 as
// "wg genkey" prints it. The file's encoding, line ends and white space do not
// matter.
func ParsePrivateKey(file []byte) (*PrivateKey, error) { return handshake.ParsePrivateKey(file) }

// ParsePublicKey reads a key in base64, or in PEM.
func ParsePublicKey(text string) (PublicKey, error) { return handshake.ParsePublicKey(text) }

// ParsePSK reads a value for [Config].PSK: 32 bytes in base64, as
// "openssl rand -base64 32" prints them.
func ParsePSK(file []byte) ([]byte, error) { return handshake.ParsePSK(file) }
