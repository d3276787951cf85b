package channel

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"

	"github.com/keyaknet/keyaknet/internal/textfile"
)

// No error in this file quotes a line, which may be a secret in the wrong place.

// maxPeerFile has room for a million peers with short names.
const maxPeerFile = 64 << 20

func readPeerFile(path string) (map[PublicKey]string, error) {
	file, err := textfile.Read(path, maxPeerFile)
	if err != nil {
		return nil, err
	}
	names, err := parsePeerFile(file)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return names, nil
}

func parsePeerFile(file []byte) (map[PublicKey]string, error) {
	text, err := textfile.Decode(file)
	if err != nil {
		return nil, err
	}
	names, lineOf := make(map[PublicKey]string), make(map[PublicKey]int)
	number := 0
	for line := range strings.Lines(text) {
		number++
		words := wordsOf(line)
		if len(words) == 0 {
			continue
		}
		key, name, err := parsePeer(words)
		if earlier, ok := names[key]; err == nil && ok && earlier != name {
			err = fmt.Errorf("line %d gives this key another name; keep one of them", lineOf[key])
		}
		if err != nil {
			return nil, fmt.Errorf("line %d: %w", number, err)
		}
		names[key], lineOf[key] = name, number
	}
	return names, nil
}

// wordsOf splits a line, without its comment and the invisible characters that
// come with pasted text and joined files.
func wordsOf(line string) []string {
	words := strings.Fields(strings.Map(func(r rune) rune {
		if unicode.Is(unicode.Cf, r) {
			return -1
		}
		return r
	}, line))
	if i := slices.IndexFunc(words, func(word string) bool { return word[0] == '#' }); i >= 0 {
		return words[:i]
	}
	return words
}

func parsePeer(words []string) (key PublicKey, name string, err error) {
	key, err = ParsePublicKey(words[0])
	name = strings.Join(words[1:], " ")
	keyFollows := slices.ContainsFunc(words[1:], func(word string) bool {
		_, err := ParsePublicKey(word)
		return err == nil
	})
	switch {
	case err != nil && keyFollows:
		err = errors.New("put the key first, and then the name")
	case strings.HasPrefix(words[0], "-----"):
		err = errors.New(`this is a PEM file; list the one line that "keyak-tunnel pubkey" prints for a key`)
	case err != nil:
	case key == PublicKey{}:
		err = errors.New("this key is all zeros, and is nobody's")
	case keyFollows:
		err = errors.New("there are two keys; give each a line of its own")
	case strings.ContainsFunc(name, unicode.IsControl):
		err = errors.New("the name has a control character; remove it")
	}
	return key, name, err
}
