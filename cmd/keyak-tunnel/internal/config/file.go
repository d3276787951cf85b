package config

import (
	"bytes"
	"errors"
	"fmt"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/pelletier/go-toml/v2"
	"github.com/pelletier/go-toml/v2/unstable"

	"github.com/keyaknet/keyaknet/internal/textfile"
)

const (
	maxFile = 4 << 20

	// formatVersion is the one value that the optional key "version" may have.
	formatVersion = "1"

	backslashHint = `put a Windows path in single quotes, as in 'C:\keys\a.key'`
)

var errNotUTF8 = errors.New("this is not UTF-8 text; save the file as UTF-8")

func readDocument(files *Files, path string) (*document, error) {
	file, err := files.read(path, maxFile)
	if err != nil {
		return nil, err
	}
	d, err := parseDocument(path, file.data)
	if err != nil {
		return nil, err
	}
	if d.common.files = files; file.info == nil {
		d.common.warn("%s cannot be read again, so only the key files were reloaded", path)
	}
	return d, nil
}

func parseDocument(path string, file []byte) (*document, error) {
	text, err := decode(file)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	if looksLikeKey(text) && !strings.Contains(text, ` = `) {
		return nil, fmt.Errorf("%s: this is a key file, not a config file", path)
	}
	if checkSyntax(path, text) != nil {
		// A valid file is never touched: it may mean its odd characters.
		text = unpaste(text)
		if err := checkSyntax(path, text); err != nil {
			return nil, err
		}
	}
	d := newWalker(path, text).walk()
	if e := d.top.find("version"); e != nil {
		if e.array || e.values[0].kind != kindInteger || e.values[0].text != formatVersion {
			return nil, fmt.Errorf("%s: this keyak-tunnel reads only version = %s; a later one needs an upgrade", e.at, formatVersion)
		}
		d.top.remove("version")
	}
	return d, nil
}

// decode lets a legacy code page pass, since it does no harm in comments. Its
// bytes become U+FFFD, which no value may have.
func decode(file []byte) (string, error) {
	text, err := textfile.Decode(file)
	if err != nil && !bytes.Contains(file, []byte{0}) {
		return textfile.Decode(bytes.ToValidUTF8(file, []byte(string(utf8.RuneError))))
	}
	return text, err
}

func checkSyntax(path, text string) error {
	err := toml.Unmarshal([]byte(text), new(map[string]any))
	if err == nil {
		return nil
	}
	// DecodeError.String would show the line, and with it any password.
	cause := strings.TrimPrefix(err.Error(), "toml: ")
	var faulty string // the line
	if syntax, ok := errors.AsType[*toml.DecodeError](err); ok {
		line, column := syntax.Position()
		path += ":" + strconv.Itoa(line)
		if lines := strings.Split(text, "\n"); 0 < line && line <= len(lines) {
			faulty = lines[line-1]
		}
		// In some code pages, the second byte of a character can be a backslash.
		if at := strings.IndexRune(faulty, utf8.RuneError); 0 <= at && at < column {
			return fmt.Errorf("%s: %w", path, errNotUTF8)
		}
	}
	switch {
	case strings.Contains(cause, "escape"):
		cause += "; " + backslashHint
	case strings.Contains(cause, "already defined"):
		cause += "; put several values in one array, and begin each peer with a [[peer]] line"
	case strings.Contains(cause, "at start of value") || hasBareValue(faulty):
		cause += "; give a value, and put text in quotes"
	}
	return fmt.Errorf("%s: not valid TOML: %s", path, cause)
}

// notBare matches a line's section header, keys, strings, comment and booleans.
var notBare = regexp.MustCompile(`^\s*\[+\s*[A-Za-z]+\s*\]*\s*$|[\w.-]+\s*=|"(?:[^"\\]|\\.)*"?|'[^']*'?|#.*|\b(?:true|false)\b`)

// hasBareValue reports whether line has a value outside quotes. The parser takes
// one for whatever its first letter could begin: info for inf, text for true, and
// an IP address for a number.
func hasBareValue(line string) bool {
	return strings.Trim(notBare.ReplaceAllString(line, ""), " \t,[]{}") != ""
}

var codeFence = regexp.MustCompile("(?m)^ *```[a-z]* *$")

// unpaste undoes what chats and word processors do to text. Lines keep their
// numbers.
func unpaste(text string) string {
	return codeFence.ReplaceAllString(strings.Map(func(r rune) rune {
		switch {
		case strings.ContainsRune("“”„", r):
			return '"'
		case strings.ContainsRune("‘’", r):
			return '\''
		case unicode.Is(unicode.Zs, r):
			return ' '
		case unicode.Is(unicode.Cf, r):
			return -1
		}
		return r
	}, text), "")
}

// A walker turns valid TOML into a document. It works on the syntax tree, since
// nothing else knows the line of each value.
type walker struct {
	doc      *document
	path     string
	parser   unstable.Parser
	lineEnds []uint32
}

func newWalker(path, text string) *walker {
	w := &walker{doc: &document{top: &table{at: path}, common: Common{files: new(Files)}}, path: path}
	w.parser.Reset([]byte(text))
	for i := range uint32(len(text)) {
		if text[i] == '\n' {
			w.lineEnds = append(w.lineEnds, i)
		}
	}
	return w
}

func (w *walker) walk() *document {
	current := w.doc.top
	for w.parser.NextExpression() {
		node := w.parser.Expression()
		switch key, at := w.key(node); {
		case node.Kind == unstable.KeyValue:
			w.keyValue(current, node)
		case node.Kind == unstable.ArrayTable && key == peerKey:
			current = w.newPeer(at)
		default:
			w.doc.fault(at, errors.New("unknown section; the only one is [[peer]], in double brackets"))
			current = new(table)
		}
	}
	return w.doc
}

func (w *walker) newPeer(at string) *table {
	t := &table{at: at}
	w.doc.peers = append(w.doc.peers, t)
	return t
}

func (w *walker) keyValue(t *table, node *unstable.Node) {
	key, at := w.key(node)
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
			n, _ := strconv.ParseInt(string(item.Data), 0, 64) // checkSyntax has passed it
			v.kind, v.text = kindInteger, strconv.FormatInt(n, 10)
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
