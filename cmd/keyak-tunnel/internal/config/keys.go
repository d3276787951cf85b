package config

import (
	"crypto/subtle"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"unicode"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/internal/textfile"
)

const maxKeyFile = 64 << 10

// LoadKey reads a private key file, with a warning if others can read it too.
func LoadKey(path string) (key *channel.PrivateKey, warnings []string, err error) {
	c := newCommon(new(Files))
	key, err = c.privateKey(value{text: path, at: path})
	return key, c.Warnings, err
}

func (c *Common) privateKey(v value) (*channel.PrivateKey, error) {
	return readSecret(c, v, func(file []byte) (*channel.PrivateKey, error) {
		key, err := channel.ParsePrivateKey(file)
		if err == nil {
			err = textfile.CheckPrivateKeyName(v.text, file)
		}
		if err == nil {
			c.ownKeys[key.Public()] = true
			c.warnIfPublished(v, key.Public(), `make a new one with "keyak-tunnel keygen"`)
		}
		return key, err
	})
}

func (c *Common) presharedKey(v value) ([]byte, error) {
	psk, err := readSecret(c, v, channel.ParsePSK)
	if err == nil {
		// The lookup is by a one-way image, so that its time tells nothing of the secret.
		c.warnIfPublished(v, takenAsPrivate(channel.PublicKey(psk)), `make a new one with "openssl rand -base64 32"`)
	}
	return psk, err
}

func (v value) path() string {
	if filepath.IsAbs(v.text) {
		return v.text
	}
	return filepath.Join(v.dir, v.text)
}

// readPath reads the file that v names. The caller wipes its content.
func (c *Common) readPath(v value, limit int) (path string, file fileContent, err error) {
	if v.text == "" {
		return "", file, errors.New("the path is empty")
	}
	path = v.path()
	switch file, err = c.files.read(path, limit); {
	case err == nil:
	case looksLikeKey(v.text):
		err = errors.New("want the path of a file, not the key itself")
	case strings.Contains(v.text, "-----BEGIN"):
		err = errors.New("want the path of a file, not its text")
	case strings.ContainsFunc(v.text, unicode.IsControl):
		err = errors.New(`the path has a control character, such as \n or \t; ` + backslashHint)
	case strings.HasPrefix(v.text, "~"):
		err = fmt.Errorf("%w; ~ is not expanded here, so give the whole path", err)
	}
	return path, file, err
}

func readSecret[T any](c *Common, v value, parse func([]byte) (T, error)) (secret T, err error) {
	path, file, err := c.readPath(v, maxKeyFile)
	defer clear(file.data)
	if err != nil {
		return secret, err
	}
	if secret, err = parse(file.data); err != nil {
		return secret, fmt.Errorf("%s: %w", path, err)
	}
	if file.info != nil {
		warning, ok := exposureForService(path, file.info)
		if !ok {
			warning = exposure(path, file.info.Mode(), canChmod(path, file.info))
		}
		if warning != "" {
			c.Warnings = append(c.Warnings, warning)
		}
	}
	return secret, nil
}

// exposure returns the warning about a secret's file, if its mode calls for one.
func exposure(path string, mode fs.FileMode, canChmod bool) string {
	switch {
	case !mode.IsRegular() || runtime.GOOS == "windows": // where the mode says nothing about who has access
	case mode&0o044 != 0 && canChmod:
		return fmt.Sprintf("other users can read the secret in %s; run: chmod 600 %[1]s", path)
	case mode&0o004 != 0:
		// Its group's access is how a mounted secret, or root's, reaches this process.
		return fmt.Sprintf("other users can read the secret in %s; have its owner, or what mounts it, give it mode 0440 or 0400", path)
	}
	return ""
}

// looksLikeKey reports whether text may be a secret, which no error may quote.
func looksLikeKey(text string) bool {
	_, err := channel.ParsePSK([]byte(text))
	return err == nil || strings.Contains(text, "PRIVATE KEY")
}

// publicKey parses the other end's key. In base64 a secret looks just the same,
// so it is compared with the secrets that this end knows.
func (c *Common) publicKey(v value) (channel.PublicKey, error) {
	key, err := channel.ParsePublicKey(v.text)
	if err != nil {
		if info, statErr := os.Stat(filepath.Join(v.dir, v.text)); statErr == nil && info.Mode().IsRegular() {
			err = errors.New(`want the public key itself, as "keyak-tunnel pubkey FILE" prints it, not a file's name`)
		}
		return key, err
	}
	if subtle.ConstantTimeCompare(key[:], c.PSK) == 1 {
		return key, errors.New("this is the pre-shared key; want the other end's public key")
	}
	if c.Key != nil && key == c.Key.Public() {
		c.warn(`%s: this is this end's own public key; unless both ends share one key, give what "keyak-tunnel pubkey" prints at the other end`, v.at)
	}
	if c.ownKeys[takenAsPrivate(key)] {
		return key, errors.New(`this is the content of this end's private key file; keep a private key secret, and give what "keyak-tunnel pubkey" prints at the other end`)
	}
	c.warnIfPublished(v, key, `remove it, and give what "keyak-tunnel pubkey" prints for a new key at the other end`)
	return key, nil
}

// takenAsPrivate returns the public key that belongs to key's bytes if they are
// really a private key. Any 32 bytes are one.
func takenAsPrivate(key channel.PublicKey) channel.PublicKey {
	private, err := channel.ParsePrivateKey([]byte(key.String()))
	if err != nil {
		return channel.PublicKey{}
	}
	return private.Public()
}

func (c *Common) warn(format string, args ...any) {
	c.Warnings = append(c.Warnings, fmt.Sprintf(format, args...))
}
