package config

import (
	_ "embed"
	"strings"
	"sync"

	"github.com/keyaknet/keyaknet/channel"
)

//go:embed published.txt
var publishedList string

// publishedKeys maps public keys that strangers may hold to where they were printed.
// Any 32 bytes can be pasted into any setting, so each line of the list counts as a
// public key, as a private key, and as a private key whose public key was then taken
// for a secret.
var publishedKeys = sync.OnceValue(func() map[channel.PublicKey]string {
	sources := make(map[channel.PublicKey]string)
	var source string
	for line := range strings.Lines(publishedList) {
		if name, ok := strings.CutPrefix(line, "["); ok {
			source, _, _ = strings.Cut(name, "]")
		} else if key, err := channel.ParsePublicKey(line); err == nil {
			public := takenAsPrivate(key)
			sources[canonical(key)], sources[public], sources[takenAsPrivate(public)] = source, source, source
		}
	}
	return sources
})

// canonical clears the one bit of a public key that X25519 ignores.
func canonical(key channel.PublicKey) channel.PublicKey {
	key[len(key)-1] &= 0x7f
	return key
}

// warnIfPublished only warns, since files with such a key have always loaded.
func (c *Common) warnIfPublished(v value, key channel.PublicKey, remedy string) {
	if source, ok := publishedKeys()[canonical(key)]; ok {
		c.warn("%s: this key is published in %s, so a stranger may hold it; %s", v.at, source, remedy)
	}
}
