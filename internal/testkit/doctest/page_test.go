package doctest

import (
	"bytes"
	"fmt"
	"os"
	"strings"
	"unicode"

	"github.com/yuin/goldmark"
	"github.com/yuin/goldmark/ast"
	"github.com/yuin/goldmark/extension"
	"github.com/yuin/goldmark/text"
)

// A page is what the checks need of a Markdown file.
type page struct {
	blocks  []excerpt // fenced Go code
	links   []excerpt // destinations of links and images
	anchors map[string]bool
}

type excerpt struct {
	line int
	text string
}

func readPage(path string) (*page, error) {
	source, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	p := &page{anchors: map[string]bool{}}
	at := func(n ast.Node, content []byte) excerpt {
		return excerpt{1 + bytes.Count(source[:max(n.Pos(), 0)], []byte("\n")), string(content)}
	}
	document := goldmark.New(goldmark.WithExtensions(extension.Table)).Parser().Parse(text.NewReader(source))
	return p, ast.Walk(document, func(n ast.Node, entering bool) (ast.WalkStatus, error) {
		if !entering {
			return ast.WalkContinue, nil
		}
		switch n := n.(type) {
		case *ast.FencedCodeBlock:
			if language := strings.ToLower(string(n.Language(source))); language == "go" || language == "golang" {
				p.blocks = append(p.blocks, at(n, n.Lines().Value(source)))
			}
		case *ast.Link:
			p.links = append(p.links, at(n, n.Destination))
		case *ast.Image:
			p.links = append(p.links, at(n, n.Destination))
		case *ast.Heading:
			p.addAnchor(plainText(n, source))
		}
		return ast.WalkContinue, nil
	})
}

func plainText(n ast.Node, source []byte) string {
	if leaf, ok := n.(*ast.Text); ok {
		return string(leaf.Value(source))
	}
	var all strings.Builder
	for child := n.FirstChild(); child != nil; child = child.NextSibling() {
		all.WriteString(plainText(child, source))
	}
	return all.String()
}

// addAnchor names a heading as GitHub does.
func (p *page) addAnchor(heading string) {
	base := strings.Map(func(r rune) rune {
		switch {
		case r == ' ':
			return '-'
		case r == '-' || r == '_' || unicode.IsLetter(r) || unicode.IsDigit(r):
			return unicode.ToLower(r)
		}
		return -1
	}, heading)
	name := base
	for i := 1; p.anchors[name]; i++ {
		name = fmt.Sprintf("%s-%d", base, i)
	}
	p.anchors[name] = true
}
