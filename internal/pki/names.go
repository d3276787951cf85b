package pki

import (
	"crypto/x509"
	"encoding/asn1"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"
)

const (
	maxHost = 253
	maxURI  = 2048 // as in SPIFFE
)

// Names returns the DNS and URI names of cert, sorted, with hosts in lower case. It leaves
// out those that are not well formed, so a URI always has a colon and a DNS name never does,
// and all are printable ASCII without spaces.
func Names(cert *x509.Certificate) (names []string) {
	for _, name := range cert.DNSNames {
		if isHost(name) {
			names = append(names, strings.ToLower(name))
		}
	}
	for _, name := range uris(cert) {
		u, err := url.Parse(name)
		if err == nil && u.Scheme != "" && len(name) <= maxURI && !strings.ContainsFunc(name, func(r rune) bool { return r <= ' ' || r > '~' }) {
			names = append(names, Fold(name))
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}

var oidAltNames = asn1.ObjectIdentifier{2, 5, 29, 17}

// uris returns cert's URIs as its issuer wrote them. cert.URIs would not do, since package url
// makes one of two that differ, as by a # at the end.
func uris(cert *x509.Certificate) (list []string) {
	const tagURI = 6
	for _, extension := range cert.Extensions {
		var names []asn1.RawValue
		if !extension.Id.Equal(oidAltNames) {
			continue
		}
		if _, err := asn1.Unmarshal(extension.Value, &names); err != nil {
			return nil
		}
		for _, name := range names {
			// Exactly these are held to name constraints by package x509.
			if name.Class == asn1.ClassContextSpecific && name.Tag == tagURI && !name.IsCompound {
				list = append(list, string(name.Bytes))
			}
		}
	}
	return list
}

// CheckPatterns reports why one of patterns would not match what its author meant.
func CheckPatterns(patterns []string) error {
	for _, pattern := range patterns {
		if err := checkPattern(pattern); err != nil {
			return err
		}
	}
	return nil
}

func checkPattern(pattern string) error {
	if pattern == "" {
		return errors.New(`a name is empty; to accept every name, write "*"`)
	}
	if strings.TrimSpace(pattern) != pattern {
		return fmt.Errorf("the name %s has a space at one end; remove it", quote(pattern))
	}
	if !strings.Contains(pattern, "*") {
		return nil
	}
	scheme, host, path := split(pattern)
	partial := func(part string) bool { return part != "*" && strings.Contains(part, "*") }
	if strings.Contains(scheme, "*") || scheme == "" && path != "" ||
		slices.ContainsFunc(strings.Split(host, "."), partial) || slices.ContainsFunc(strings.Split(path, "/"), partial) {
		return fmt.Errorf("in the name %s, * must stand for one whole label or path segment, as in *.example.com or spiffe://example.com/ns/*", quote(pattern))
	}
	return nil
}

// Match reports whether pattern allows name. A * in pattern stands for one label of a host or
// one segment of a path, and alone for any name. A * in name stands for nothing but itself.
func Match(pattern, name string) bool {
	if name == "" || pattern == "*" || pattern == name {
		return name != ""
	}
	scheme, host, path := split(Fold(pattern))
	itsScheme, itsHost, itsPath := split(Fold(name))
	return scheme == itsScheme && (scheme != "" || itsPath == "") &&
		matchParts(host, itsHost, ".", isLabel) && matchParts(path, itsPath, "/", isSegment)
}

// Fold puts a DNS name, or a URI's scheme and host, in lower case. The rest of a URI keeps its
// case. So does all beyond ASCII: Unicode's rules would let the Kelvin sign pass for a k.
func Fold(name string) string {
	if !strings.ContainsFunc(name, isUpper) {
		return name
	}
	folded := []byte(name)
	first, rest, _ := strings.Cut(name, ":") // all of a DNS name, or a scheme
	lower(folded[:len(first)])
	if authority, ok := strings.CutPrefix(rest, "//"); ok {
		if end := strings.IndexAny(authority, "/?#"); end >= 0 {
			authority = authority[:end]
		}
		start := len(first) + len("://")
		lower(folded[start+strings.LastIndexByte(authority, '@')+1 : start+len(authority)])
	}
	return string(folded)
}

func isUpper(r rune) bool { return 'A' <= r && r <= 'Z' }

func lower(text []byte) {
	for i, c := range text {
		if isUpper(rune(c)) {
			text[i] += 'a' - 'A'
		}
	}
}

// Choose returns the index of the first pattern that allows any of names, and the first name
// that it allows. The index is -1 if there is none.
func Choose(patterns, names []string) (index int, name string) {
	for i, pattern := range patterns {
		for _, name := range names {
			if Match(pattern, name) {
				return i, name
			}
		}
	}
	return -1, ""
}

// Allows reports whether any of patterns allows name.
func Allows(patterns []string, name string) bool {
	i, _ := Choose(patterns, []string{name})
	return i >= 0
}

// Unwanted returns the error for a peer whose names match none of patterns.
func Unwanted(patterns, names []string) *Error {
	return refuse(WrongName, nil, "it is named %s, and the names that this end accepts are %s", namesText(names), quoteList(patterns))
}

// split parts a URI. The scheme keeps its "://", and the path its first slash. A DNS name is
// all host.
func split(name string) (scheme, host, path string) {
	if i := strings.Index(name, "://"); i >= 0 {
		scheme, name = name[:i+3], name[i+3:]
	}
	if i := strings.IndexByte(name, '/'); i >= 0 {
		return scheme, name[:i], name[i:]
	}
	return scheme, name, ""
}

// matchParts compares part by part. A * stands for one that isPart allows.
func matchParts(pattern, name, separator string, isPart func(string) bool) bool {
	for {
		want, patternRest, wantsMore := strings.Cut(pattern, separator)
		part, nameRest, hasMore := strings.Cut(name, separator)
		if matches := want == part || want == "*" && isPart(part); !matches || wantsMore != hasMore {
			return false
		}
		if !hasMore {
			return true
		}
		pattern, name = patternRest, nameRest
	}
}

func isHost(name string) bool {
	return len(name) <= maxHost && !slices.ContainsFunc(strings.Split(name, "."), func(label string) bool { return !isLabel(label) })
}

func isLabel(label string) bool {
	return label == "*" || label != "" && !strings.ContainsFunc(label, func(r rune) bool {
		return (r < 'a' || r > 'z') && (r < 'A' || r > 'Z') && (r < '0' || r > '9') && r != '-' && r != '_'
	})
}

// isSegment is false for what another reader of the name might take for more or less than one
// segment.
func isSegment(segment string) bool {
	return segment != "" && segment != "." && segment != ".." && !strings.ContainsAny(segment, `%?#\`)
}
