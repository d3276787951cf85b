package pki

import (
	"crypto"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"

	"github.com/keyaknet/keyaknet/internal/textfile"
)

// No error in this file quotes the content of a block, which may be a secret.

const begin = "-----BEGIN "

var errEncrypted = errors.New(`the private key is encrypted; decrypt it with "openssl pkey"`)

// A bundle is what one file holds.
type bundle struct {
	path   string // set only for an authority's
	certs  []*x509.Certificate
	crls   []*crl
	keys   []crypto.PrivateKey
	others []string // the labels of the blocks that are none of these
}

// parseBundle reads PEM, however it was saved or pasted, or DER.
func parseBundle(file []byte) (bundle, error) {
	if len(file) > 1 && file[0] == 0x30 { // a SEQUENCE, or text that begins with a zero
		if b, ok := parseDER(file); ok {
			return b, nil
		}
	}
	text, err := textfile.Decode(file)
	if err != nil {
		text = string(file) // the text around the blocks may be in any encoding
	}
	switch {
	case strings.TrimSpace(text) == "":
		return bundle{}, errors.New("the file is empty")
	case !strings.Contains(text, begin):
		return bundle{}, errors.New(`this is no certificate, key or CRL in PEM or DER; if it is PKCS #12 or #7, convert it with "openssl pkcs12" or "openssl pkcs7"`)
	}
	return parsePEM(text)
}

func parseDER(der []byte) (b bundle, ok bool) {
	// These two keep what they parse, and the caller wipes the file.
	if certs, err := x509.ParseCertificates(slices.Clone(der)); err == nil {
		return bundle{certs: certs}, true
	}
	if list, err := parseCRL(slices.Clone(der)); err == nil {
		return bundle{crls: []*crl{list}}, true
	}
	key, err := parsePrivateKey(der)
	return bundle{keys: []crypto.PrivateKey{key}}, err == nil
}

// parsePEM differs from package pem in two ways. It takes blocks that are indented or run
// together. And it never skips a damaged one, which might be a CRL.
func parsePEM(text string) (b bundle, err error) {
	for line := 1; ; {
		before, rest, found := strings.Cut(text, begin)
		if strings.Contains(before, "-----END ") {
			return bundle{}, fmt.Errorf("after line %d: a block has no BEGIN line; copy all of it again", line)
		}
		if !found && endsInHalfBegin(before) {
			return bundle{}, errors.New("the last line is half of a BEGIN line; the file may be cut short")
		}
		if !found {
			return b, nil
		}
		line += strings.Count(before, "\n")
		label, rest, _ := strings.Cut(rest, "-----")
		body, rest, found := strings.Cut(rest, "-----END "+label+"-----")
		switch commentedOut := strings.HasPrefix(strings.TrimSpace(before[strings.LastIndexByte(before, '\n')+1:]), "#"); {
		case !found || len(label) > 40 || strings.Contains(label, "\n"):
			err = errors.New("the block has no END line; the file may be cut short")
		case !commentedOut:
			err = b.add(label, body)
		}
		if err != nil {
			return bundle{}, fmt.Errorf("line %d: %w", line, err)
		}
		line, text = line+strings.Count(body, "\n"), rest
	}
}

func endsInHalfBegin(text string) bool {
	last := text[strings.LastIndexByte(text, '\n')+1:]
	return last != "" && strings.HasPrefix(begin, last)
}

func (b *bundle) add(label, body string) error {
	if label == "ENCRYPTED PRIVATE KEY" || strings.Contains(body, "Proc-Type:") {
		return errEncrypted
	}
	der, err := base64.StdEncoding.DecodeString(strings.Map(func(r rune) rune {
		if unicode.IsSpace(r) || unicode.Is(unicode.Cf, r) {
			return -1
		}
		return r
	}, body))
	if err != nil {
		return errors.New("the block is damaged; copy all of it again")
	}
	switch label {
	case "CERTIFICATE", "X509 CERTIFICATE":
		cert, err := x509.ParseCertificate(der)
		b.certs = append(b.certs, cert)
		return err
	case "X509 CRL":
		list, err := parseCRL(der)
		b.crls = append(b.crls, list)
		return err
	case "PRIVATE KEY", "RSA PRIVATE KEY", "EC PRIVATE KEY":
		key, err := parsePrivateKey(der)
		b.keys = append(b.keys, key)
		return err
	}
	b.others = append(b.others, label)
	return nil
}

// parsePrivateKey tries each form, since tools do not agree on their labels.
func parsePrivateKey(der []byte) (crypto.PrivateKey, error) {
	if key, err := x509.ParsePKCS8PrivateKey(der); err == nil {
		return key, nil
	}
	if key, err := x509.ParsePKCS1PrivateKey(der); err == nil {
		return key, nil
	}
	if key, err := x509.ParseECPrivateKey(der); err == nil {
		return key, nil
	}
	return nil, errors.New("the private key is damaged, or is not " + keyKinds)
}

// lacks returns the error for a file that should hold the named thing, and does not.
func (b bundle) lacks(thing string) error {
	found := slices.Clone(b.others)
	for label, n := range map[string]int{"CERTIFICATE": len(b.certs), "X509 CRL": len(b.crls), "PRIVATE KEY": len(b.keys)} {
		if n > 0 {
			found = append(found, label)
		}
	}
	slices.Sort(found)
	return fmt.Errorf("the file holds no %s, only %s; check the path", thing, quoteList(slices.Compact(found)))
}
