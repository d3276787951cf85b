package config

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"github.com/pelletier/go-toml/v2/unstable"
)

// A walker turns TOML into a document. It works on the syntax tree, since nothing
// else knows the line of each value. It also finds keys that are defined twice, for
// which the library's decoder compares each key with all before it.
type walker struct {
	doc      *document
	path     string
	parser   unstable.Parser
	lineEnds []uint32
	defined  map[tableKey]bool
	err      *syntaxError // the first
}

type tableKey struct {
	table *table
	key   string
}

// A syntaxError is a place where a text is not TOML.
type syntaxError struct {
	at    unstable.Position
	cause string
}

func walk(path, text string) (*document, *syntaxError) {
	w := &walker{
		doc:  &document{top: &table{at: path}, common: newCommon(new(Files))},
		path: path, defined: make(map[tableKey]bool),
	}
	w.parser.Reset([]byte(text))
	for i := range uint32(len(text)) {
		if text[i] == '\n' {
			w.lineEnds = append(w.lineEnds, i)
		}
	}
	for current := w.doc.top; w.err == nil && w.parser.NextExpression(); {
		current = w.expression(current, w.parser.Expression())
	}
	if err, ok := errors.AsType[*unstable.ParserError](w.parser.Error()); ok {
		w.fail(w.parser.Range(err.Highlight), err.Message)
	}
	return w.doc, w.err
}

func (w *walker) fail(place unstable.Range, cause string) {
	if w.err == nil {
		w.err = &syntaxError{w.parser.Shape(place).Start, cause}
	}
}

// expression takes a line of current, and returns the table of the next line.
func (w *walker) expression(current *table, node *unstable.Node) *table {
	if node.Kind == unstable.KeyValue {
		w.keyValue(current, node)
		return current
	}
	key, at := w.key(node)
	if node.Kind != unstable.ArrayTable || key != peerKey {
		w.doc.fault(at, errors.New("unknown section; the only one is [[peer]], in double brackets"))
		return new(table)
	}
	w.checkNew(w.doc.top, key, node) // as after peer = [...]
	return w.newPeer(at)
}

// checkNew fails if t has a value for key, which is that of node.
func (w *walker) checkNew(t *table, key string, node *unstable.Node) {
	if w.defined[tableKey{t, key}] {
		first := node.Key()
		first.Next()
		w.fail(first.Node().Raw, "this key is already defined")
	}
}

func (w *walker) newPeer(at string) *table {
	t := &table{at: at}
	w.doc.peers = append(w.doc.peers, t)
	return t
}

func (w *walker) keyValue(t *table, node *unstable.Node) {
	key, at := w.key(node)
	w.checkNew(t, key, node)
	w.defined[tableKey{t, key}] = true
	e := &entry{key: key, at: at, array: node.Value().Kind == unstable.Array}
	items := []*unstable.Node{node.Value()}
	if e.array {
		items = children(node.Value())
	}
	if key == peerKey && t == w.doc.top {
		w.inlinePeers(at, items)
		return
	}
	for _, item := range items {
		v := value{at: at, dir: filepath.Dir(w.path), kind: kindOther}
		switch item.Kind {
		case unstable.String:
			v.kind, v.text, v.at = kindString, strings.TrimFunc(string(item.Data), isBlank), w.at(item, key)
		case unstable.Bool:
			v.kind, v.text = kindBool, string(item.Data)
		case unstable.Integer:
			if n, err := strconv.ParseInt(string(item.Data), 0, 64); err == nil {
				v.kind, v.text = kindInteger, strconv.FormatInt(n, 10)
			}
		}
		e.values = append(e.values, v)
	}
	t.entries = append(t.entries, e)
}

// inlinePeers reads peer = [{...}, {...}], which TOML makes the same as [[peer]].
func (w *walker) inlinePeers(at string, items []*unstable.Node) {
	for _, item := range items {
		if item.Kind != unstable.InlineTable {
			w.doc.fault(at, errors.New("write each peer as a [[peer]] section, with its key below"))
			return
		}
		t := w.newPeer(at)
		for _, pair := range children(item) {
			w.keyValue(t, pair)
		}
	}
}

func isBlank(r rune) bool { return unicode.IsSpace(r) || unicode.Is(unicode.Cf, r) }

func children(node *unstable.Node) (nodes []*unstable.Node) {
	for it := node.Children(); it.Next(); {
		nodes = append(nodes, it.Node())
	}
	return nodes
}

// key returns the dotted key of a section or a pair, and where it stands.
func (w *walker) key(node *unstable.Node) (key, at string) {
	var parts []string
	var last *unstable.Node
	for it := node.Key(); it.Next(); {
		last = it.Node()
		parts = append(parts, string(last.Data))
	}
	key = strings.Join(parts, ".")
	return key, w.at(last, key)
}

func (w *walker) at(node *unstable.Node, key string) string {
	line, _ := slices.BinarySearch(w.lineEnds, node.Raw.Offset)
	// No real key is this long, but a pasted secret is.
	const longest = 32
	if len(key) > longest {
		return fmt.Sprintf("%s:%d", w.path, line+1)
	}
	return fmt.Sprintf("%s:%d: %s", w.path, line+1, strings.Trim(strconv.Quote(key), `"`))
}
