package handshake

import (
	"encoding/asn1"
	"strings"

	"golang.org/x/crypto/cryptobyte"
	der "golang.org/x/crypto/cryptobyte/asn1"
)

// notX25519 is the error for a sound key of another kind, which it names. Every
// name is a constant in this file, so that no input is quoted.
type notX25519 string

func (kind notX25519) Error() string {
	return "this is " + string(kind) + ", not an X25519 key in PEM or base64; " + makeKeyHint
}

const ellipticKind = "an EC key (ECDSA or ECDH)"

var labelKinds = map[string]string{
	"RSA PRIVATE KEY":       "an RSA key",
	"RSA PUBLIC KEY":        "an RSA key",
	"DSA PRIVATE KEY":       "a DSA key",
	"EC PRIVATE KEY":        ellipticKind,
	"OPENSSH PRIVATE KEY":   "an SSH key",
	"PGP PRIVATE KEY BLOCK": "an OpenPGP key",
	"PGP PUBLIC KEY BLOCK":  "an OpenPGP key",
	"CERTIFICATE":           "a certificate",
	"CERTIFICATE REQUEST":   "a certificate request",
}

// algorithmKinds is by object identifier.
var algorithmKinds = map[string]string{
	"1.3.101.111":             "an X448 key",
	"1.3.101.112":             "an Ed25519 key",
	"1.3.101.113":             "an Ed448 key",
	"1.2.840.113549.1.1.1":    "an RSA key",
	"1.2.840.113549.1.1.10":   "an RSA-PSS key",
	"1.2.840.113549.1.3.1":    "a Diffie-Hellman key",
	"1.2.840.10046.2.1":       "a Diffie-Hellman key",
	"1.2.840.10040.4.1":       "a DSA key",
	"1.2.840.10045.2.1":       ellipticKind,
	"2.16.840.1.101.3.4.3.17": "an ML-DSA-44 key",
	"2.16.840.1.101.3.4.3.18": "an ML-DSA-65 key",
	"2.16.840.1.101.3.4.3.19": "an ML-DSA-87 key",
	"2.16.840.1.101.3.4.4.1":  "an ML-KEM-512 key",
	"2.16.840.1.101.3.4.4.2":  "an ML-KEM-768 key",
	"2.16.840.1.101.3.4.4.3":  "an ML-KEM-1024 key",
}

// otherKind names what a PEM block holds, if that is sure to be no X25519 key.
func otherKind(label string, data []byte) string {
	if label == privateLabel || label == publicLabel {
		return algorithmKind(data)
	}
	// A public key is read under any label, so the content has the last word.
	if algorithm(data).Equal(oidX25519) {
		return ""
	}
	return labelKinds[label]
}

var oidX25519 = asn1.ObjectIdentifier{1, 3, 101, 110}

// algorithmKind is empty for X25519, and for data that is no key at all.
func algorithmKind(data []byte) string {
	oid := algorithm(data)
	if oid == nil || oid.Equal(oidX25519) {
		return ""
	}
	if kind, ok := algorithmKinds[oid.String()]; ok {
		return kind
	}
	return "a key of another algorithm"
}

// algorithm returns that of a PKCS #8 or PKIX key, which differ by a leading
// version. crypto/x509 does not tell an algorithm that it lacks from damage.
func algorithm(data cryptobyte.String) (oid asn1.ObjectIdentifier) {
	var key, identifier cryptobyte.String
	if data.ReadASN1(&key, der.SEQUENCE) && key.SkipOptionalASN1(der.INTEGER) &&
		key.ReadASN1(&identifier, der.SEQUENCE) && identifier.ReadASN1ObjectIdentifier(&oid) {
		return oid
	}
	return nil
}

// textKind names a key that is neither in PEM nor in plain base64.
func textKind(text string) string {
	for _, known := range []struct{ mark, kind string }{
		{"PuTTY-User-Key-File", "a PuTTY key"},
		{"AGE-SECRET-KEY-", "an age key"},
		{"\nage1", "an age key"},
		{"BEGIN SSH2", "an SSH key"},
		{"ssh-", "an SSH key"},
		{"ecdsa-", "an SSH key"},
		{`"kty"`, "a JSON Web Key"},
		{"[Interface]", "a WireGuard config file"},
	} {
		if strings.Contains("\n"+strings.TrimSpace(text), known.mark) {
			return known.kind
		}
	}
	return ""
}
