// Package keyname keeps a public key's file from being loaded as a private key.
// In bare base64 nothing but the name tells them apart, and the mistake yields a
// working key that everyone knows.
package keyname

import (
	"errors"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/keyaknet/keyaknet/internal/textfile"
)

// public matches names such as id.pub, wg0_public.key and publickey.
var public = regexp.MustCompile(`(?i)(^|[._-])pub(lic)?([._-]?key)?(\.txt)?$`)

// CheckPrivate refuses a file whose name says public and whose content does not
// say private.
func CheckPrivate(path string, file []byte) error {
	if !public.MatchString(filepath.Base(path)) {
		return nil
	}
	if text, err := textfile.Decode(file); err == nil && strings.Contains(text, "PRIVATE") {
		return nil
	}
	return errors.New("by its name this is a public key; give the private key's file or, if this is it, rename it")
}
