package textfile

import (
	"errors"
	"path/filepath"
	"regexp"
	"strings"
)

// publicName matches names such as id.pub, wg0_public.key and publickey.
var publicName = regexp.MustCompile(`(?i)(^|[._-])pub(lic)?([._-]?key)?(\.txt)?$`)

// CheckPrivateKeyName refuses a key file whose name says public and whose content
// does not say private. In bare base64 nothing but the name tells them apart, and
// the mistake yields a working key that everyone knows.
func CheckPrivateKeyName(path string, file []byte) error {
	if !publicName.MatchString(filepath.Base(path)) {
		return nil
	}
	if text, err := Decode(file); err == nil && strings.Contains(text, "PRIVATE") {
		return nil
	}
	return errors.New("by its name this is a public key; give the private key's file or, if this is it, rename it")
}
