package config

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"unicode/utf8"
)

// maxFaults keeps the report on a wrong file to one screen.
const maxFaults = 20

// A document is what a file and flags say, before it has a meaning.
type document struct {
	top    *table
	peers  []*table
	common Common // what the settings of either role start from

	faults     []error
	faultCount int // with those that repeat

	flagPolicy *Peer // the rules and limits that every --peer shares; nil with a file
}

type table struct {
	at      string // empty if there is no file
	entries []*entry
}

type entry struct {
	key    string
	at     string // "FILE:LINE: KEY" or "--FLAG"
	values []value
	array  bool // written in brackets
}

type value struct {
	text string
	at   string
	dir  string // what its paths are relative to
	kind kind
}

type kind uint8

const (
	kindString kind = iota // as every flag is
	kindInteger
	kindBool
	kindOther
)

type role string

const (
	serverRole role = "server"
	clientRole role = "client"
)

func (t *table) find(key string) *entry {
	if i := slices.IndexFunc(t.entries, func(e *entry) bool { return e.key == key }); i >= 0 {
		return t.entries[i]
	}
	return nil
}

// has reports whether t gives key a value.
func (t *table) has(key string) bool {
	e := t.find(key)
	return e != nil && len(e.values) > 0
}

func (t *table) remove(key string) {
	t.entries = slices.DeleteFunc(t.entries, func(e *entry) bool { return e.key == key })
}

// role is empty unless the document has the keys of exactly one role.
func (d *document) role() role {
	server := d.top.find("listen") != nil || len(d.peers) > 0
	client := d.top.find("server") != nil || d.top.find("server_key") != nil || d.top.find("server_name") != nil
	switch {
	case server == client:
		return ""
	case server:
		return serverRole
	}
	return clientRole
}

func (src Source) document(want role) (*document, error) {
	files := cmp.Or(src.Files, new(Files))
	files.beginLoad()
	d := &document{top: new(table), common: newCommon(files)}
	if src.File != "" {
		var err error
		if d, err = readDocument(files, src.File); err != nil {
			return nil, err
		}
		if got := d.role(); got != want && got != "" {
			return nil, fmt.Errorf("%s: this is a %s's file, not a %s's", src.File, got, want)
		}
	}
	var peers, shared []*entry
	for _, flag := range slices.Sorted(maps.Keys(src.Flags)) {
		e := &entry{key: strings.ReplaceAll(flag, "-", "_"), at: "--" + flag}
		for _, text := range src.Flags[flag] {
			e.values = append(e.values, value{text: strings.TrimSpace(text), at: e.at})
		}
		switch {
		case want == serverRole && e.key == peerKey:
			peers = append(peers, e.split("key")...)
		case want == serverRole && flag == certNameOption.Flag():
			peers = append(peers, e.split(certNameOption.Key)...)
		case want == serverRole && lookup(new(Peer).policyBindings(), e.key) != nil:
			shared = append(shared, e)
		default:
			d.top.remove(e.key)
			d.top.entries = append(d.top.entries, e)
		}
	}
	switch {
	case src.File != "" && len(peers)+len(shared) > 0:
		return nil, errors.New("with --config, peers and their rules and limits go in the file, under [[peer]]")
	case src.File == "":
		d.flagPolicy = new(Peer)
		d.apply(&table{entries: shared}, d.flagPolicy.policyBindings())
	}
	for _, e := range peers {
		d.peers = append(d.peers, &table{entries: []*entry{e}})
	}
	return d, nil
}

// split returns an entry of key for each of e's values.
func (e *entry) split(key string) (entries []*entry) {
	for _, v := range e.values {
		entries = append(entries, &entry{key: key, at: v.at, values: []value{v}})
	}
	return entries
}

func lookup(bindings []binding, key string) *binding {
	if i := slices.IndexFunc(bindings, func(b binding) bool { return b.Key == key }); i >= 0 {
		return &bindings[i]
	}
	return nil
}

// apply gives each binding, in order, its values from t or its default.
func (d *document) apply(t *table, bindings []binding) {
	for _, e := range t.entries {
		if !d.full() && lookup(bindings, e.key) == nil {
			d.fault(e.at, d.unknownKey(t, e.key, bindings))
		}
	}
	for _, b := range bindings {
		e := t.find(b.Key)
		switch given := e != nil && len(e.values) > 0; {
		case e != nil && !b.List && (e.array || len(e.values) > 1):
			d.fault(e.at, errors.New("want one value, not several"))
		case e != nil && !given && b.nonEmpty:
			d.fault(e.at, errors.New("the list is empty; fill it, or remove the key to set no limit"))
		case given:
			for _, v := range e.values {
				if !d.full() {
					d.fault(v.at, b.take(v))
				}
			}
		case b.Default != "":
			d.fault(b.Key, b.set(value{text: b.Default}))
		case !b.required || b.unless != "" && t.has(b.unless):
		case t.at == "" && b.unless != "":
			d.fault("--"+b.Flag(), fmt.Errorf("it is required, unless --%s is given or --config names a file", flagFor(b.unless)))
		case t.at == "":
			d.fault("--"+b.Flag(), errors.New("it is required, unless --config names a file"))
		case b.unless != "":
			d.fault(t.at, fmt.Errorf("%q is missing; give it, or %q", b.Key, b.unless))
		default:
			d.fault(t.at, fmt.Errorf("%q is missing", b.Key))
		}
	}
}

func (b binding) take(v value) error {
	switch {
	case strings.ContainsRune(v.text, utf8.RuneError):
		return errNotUTF8
	case v.kind == kindString || b.number && v.kind == kindInteger || b.Switch && v.kind == kindBool:
		return b.set(v)
	case b.zeroIsOff && v.kind == kindInteger && v.text == "0":
		return b.set(v)
	case b.Switch:
		return errors.New("want true or false")
	case b.number:
		return errors.New("want a whole number")
	case b.Default != "":
		return fmt.Errorf("want text in quotes, such as %q", b.Default)
	}
	return errors.New("want text in quotes")
}

func (d *document) unknownKey(t *table, key string, bindings []binding) error {
	switch {
	case t != d.top && slices.ContainsFunc(ServerOptions(), func(o Option) bool { return o.Key == key }):
		return errors.New("a peer has no such key; move it above the first [[peer]]")
	case t == d.top && d.role() == serverRole && (key == certNameOption.Key || lookup(new(Peer).policyBindings(), key) != nil):
		return errors.New("this key belongs to a peer; move it below a [[peer]] line")
	}
	var known []string
	for _, b := range bindings {
		if skeleton(b.Key) == skeleton(key) || skeleton(b.Flag()) == skeleton(key) {
			return fmt.Errorf("unknown key; did you mean %q?", b.Key)
		}
		known = append(known, b.Key)
	}
	return errors.New("unknown key; the keys here are " + strings.Join(known, ", "))
}

// skeleton is the same for keys that differ in case, separators or a plural.
func skeleton(key string) string {
	return strings.TrimSuffix(strings.NewReplacer("-", "", "_", "").Replace(strings.ToLower(key)), "s")
}

// full reports whether there are so many faults that looking for more is no use.
func (d *document) full() bool { return d.faultCount >= maxFaults }

// fault notes err, if it is one. A fault that repeats on one line is noted once.
func (d *document) fault(at string, err error) {
	if err == nil || d.full() {
		return
	}
	d.faultCount++
	err = fmt.Errorf("%s: %w", at, err)
	if !slices.ContainsFunc(d.faults, func(e error) bool { return e.Error() == err.Error() }) {
		d.faults = append(d.faults, err)
	}
}

func (d *document) err() error { return errors.Join(d.faults...) }
