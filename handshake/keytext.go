package handshake

import (
	"crypto/ecdh"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"fmt"
	"regexp"
	"strings"
	"unicode"

	"github.com/keyaknet/keyaknet/internal/textfile"
)

// No error in this file quotes its input: even text offered as a public key
// may be a secret that was put in the wrong place.

const (
	privateLabel = "PRIVATE KEY"
	publicLabel  = "PUBLIC KEY"

	makeKeyHint = `make one with "keyak-tunnel keygen" or "openssl genpkey -algorithm X25519"`
)

// ParsePrivateKey reads an X25519 key in PKCS #8 PEM, or in base64 as
// "wg genkey" prints it. The file's encoding, line ends and white space do not
// matter.
func ParsePrivateKey(file []byte) (*PrivateKey, error) {
	key, err := parsePrivateKey(file)
	if err != nil {
		return nil, fmt.Errorf("invalid private key: %w", err)
	}
	return &PrivateKey{key}, nil
}

func parsePrivateKey(file []byte) (*ecdh.PrivateKey, error) {
	label, data, err := decodeKeyText(file)
	switch {
	case err != nil:
		return nil, err
	case label == "":
		return ecdh.X25519().NewPrivateKey(data)
	case label == publicLabel:
		return nil, errors.New("this is a public key; give the private key that it came from")
	case label == "ENCRYPTED "+privateLabel:
		return nil, errors.New(`it is encrypted; decrypt it with "openssl pkey"`)
	}
	defer clear(data)
	if kind := otherKind(label, data); kind != "" {
		return nil, notX25519(kind)
	}
	if label != privateLabel {
		return nil, errors.New("the PEM block is not a PKCS #8 X25519 key; " + makeKeyHint)
	}
	parsed, err := x509.ParsePKCS8PrivateKey(data)
	key, ok := parsed.(*ecdh.PrivateKey)
	if err != nil || !ok || key.Curve() != ecdh.X25519() {
		return nil, errors.New("the PEM block is cut short or damaged; copy the key again")
	}
	return key, nil
}

// ParsePublicKey reads a key in base64, as [PublicKey.String] writes it, or in
// PEM, as "openssl pkey -pubout" does.
func ParsePublicKey(text string) (PublicKey, error) {
	key, err := parsePublicKey(text)
	if err != nil {
		return PublicKey{}, fmt.Errorf("invalid public key: %w", err)
	}
	return PublicKey(key), nil
}

func parsePublicKey(text string) ([]byte, error) {
	label, data, err := decodeKeyText([]byte(text))
	switch {
	case err != nil || label == "":
		return data, err
	case strings.HasSuffix(label, privateLabel):
		return nil, errors.New(`this is a private key; keep it secret, and give what "keyak-tunnel pubkey" prints for it`)
	}
	if kind := otherKind(label, data); kind != "" {
		return nil, notX25519(kind)
	}
	parsed, err := x509.ParsePKIXPublicKey(data)
	key, ok := parsed.(*ecdh.PublicKey)
	if err != nil || !ok || key.Curve() != ecdh.X25519() {
		return nil, errors.New("the PEM block is not an X25519 public key")
	}
	return key.Bytes(), nil
}

// ParsePSK reads a pre-shared key: 32 bytes in base64, as "wg genpsk" and
// "openssl rand -base64 32" print them.
func ParsePSK(file []byte) ([]byte, error) {
	const hint = `make a pre-shared key with "openssl rand -base64 32"`
	label, data, err := decodeKeyText(file)
	if kind, ok := errors.AsType[notX25519](err); ok {
		err = fmt.Errorf("this is %s; %s", string(kind), hint)
	} else if err == nil && label != "" {
		err = errors.New("this is a PEM file; " + hint)
	}
	if err != nil {
		return nil, fmt.Errorf("invalid pre-shared key: %w", err)
	}
	return data, nil
}

// pemBoundary is looser than encoding/pem, which gives up on a block that has
// been indented, rewrapped or given typographic dashes on its way through a
// chat or a mail.
var pemBoundary = regexp.MustCompile(`\p{Pd}+(BEGIN|END)[\s\p{Z}]+([A-Z0-9\s\p{Z}]+)\p{Pd}+`)

// decodeKeyText returns the label and content of the one PEM block in file or,
// with an empty label, the keySize bytes that file holds in base64.
func decodeKeyText(file []byte) (label string, data []byte, err error) {
	text, err := textfile.Decode(file)
	if err != nil {
		return "", nil, err
	}
	switch at := pemBoundary.FindAllStringSubmatchIndex(text, 3); len(at) {
	case 0:
		data, err = decodeBareKey(text)
		return "", data, err
	case 1:
		return "", nil, errors.New("its BEGIN or END line is missing; copy the whole key again")
	case 2:
		label = strings.Join(strings.Fields(text[at[0][4]:at[0][5]]), " ")
		if label == "" {
			return "", nil, errors.New("its BEGIN line names no kind of key; copy the whole key again")
		}
		data, err = decodeBase64(text[at[0][1]:at[1][0]])
		if kind := labelKinds[label]; err != nil && kind != "" { // such blocks can have headers
			err = notX25519(kind)
		}
		return label, data, err
	}
	if strings.Contains(text, "BEGIN EC PARAMETERS") { // "openssl ecparam -genkey" writes two blocks
		return "", nil, notX25519(ellipticKind)
	}
	return "", nil, errors.New("there is more than one PEM block; keep one key in a file")
}

// placeholder matches what stands for a key in a manual or a template: SERVER_KEY,
// ${server_key}, %KEY%, <your key> or {{ key }}, with any quotes.
var placeholder = regexp.MustCompile(`^\W*([A-Z][A-Z0-9]*(_[A-Z0-9]+)+|[A-Z]*(KEY|PSK)|\$\{?\w+|%\w+%|<.+>|\{\{.+\}\})\W*$`)

func decodeBareKey(text string) ([]byte, error) {
	data, err := decodeBase64(text)
	if err != nil || len(data) != keySize { // base64 can begin with any letters
		if kind := textKind(text); kind != "" {
			return nil, notX25519(kind)
		}
		if placeholder.MatchString(text) {
			return nil, errors.New("this is a placeholder; put the real key in its place")
		}
	}
	switch {
	case err != nil:
		return nil, err
	case len(data) == 0:
		return nil, errors.New("it is empty")
	case len(data) < keySize:
		return nil, fmt.Errorf("it is too short (%d bytes of %d); copy all 44 characters", len(data), keySize)
	case len(data) == keySize:
		return data, nil
	}
	if kind := algorithmKind(data); kind != "" {
		return nil, notX25519(kind)
	}
	if _, err := x509.ParsePKCS8PrivateKey(data); err == nil {
		return nil, errors.New("this is the inside of a private key file, without its BEGIN and END lines")
	}
	return nil, fmt.Errorf("it is too long (%d bytes, not %d); a key is 44 characters of base64", len(data), keySize)
}

// decodeBase64 skips white space, invisible characters, enclosing quotes and
// padding.
func decodeBase64(text string) ([]byte, error) {
	text = strings.Map(func(r rune) rune {
		if unicode.IsSpace(r) || unicode.Is(unicode.Cf, r) {
			return -1
		}
		return r
	}, text)
	text = strings.TrimRight(strings.Trim(text, "\"'`“”‘’"), "=")
	data, err := base64.RawStdEncoding.DecodeString(text)
	if err != nil {
		return nil, errors.New("it is cut short or is not base64; copy the whole key again")
	}
	return data, nil
}
