package handshake

import (
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/keyaknet/keyaknet/internal/textfile"
)

const maxKeyFile = 64 << 10

// LoadPrivateKey reads the file at path, of up to 64 KiB, with [ParsePrivateKey]. In
// bare base64 a public key looks the same, so it refuses that form under a name such
// as id.pub.
func LoadPrivateKey(path string) (*PrivateKey, error) {
	file, err := textfile.Read(path, maxKeyFile)
	if err != nil {
		// The error would quote the path.
		if _, parseErr := ParsePrivateKey([]byte(path)); parseErr == nil || strings.Contains(path, privateLabel) {
			return nil, errors.New("keyaknet: got the text of a key, not the path of its file; use ParsePrivateKey for that")
		}
		return nil, err
	}
	defer clear(file)
	key, err := ParsePrivateKey(file)
	if err == nil {
		err = textfile.CheckPrivateKeyName(path, file)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return key, nil
}

// MarshalPEM returns the key in PKCS #8 PEM, the format of a key file.
func (k *PrivateKey) MarshalPEM() ([]byte, error) {
	der, err := x509.MarshalPKCS8PrivateKey(k.key)
	if err != nil {
		return nil, fmt.Errorf("keyaknet: encoding a key: %w", err)
	}
	defer clear(der)
	return pem.EncodeToMemory(&pem.Block{Type: privateLabel, Bytes: der}), nil
}

// Save writes the key to a new file that only its owner can read. If path
// exists, the error matches [io/fs.ErrExist] and the file is untouched.
func (k *PrivateKey) Save(path string) error {
	file, err := k.MarshalPEM()
	if err != nil {
		return err
	}
	defer clear(file)
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	_, err = f.Write(file)
	if err := errors.Join(err, f.Sync(), f.Close()); err != nil {
		// Half a key would block the next attempt.
		return errors.Join(err, os.Remove(path))
	}
	return nil
}
