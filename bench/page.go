package main

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
)

// The page's second-level headings, under which its tables stand.
const (
	resultsSection = "Results"
	avx512Section  = "Results with AVX-512, from the first release"
)

// cutSection splits a page around the text beneath one of its second-level headings.
func cutSection(page, heading string) (before, section, after string) {
	heading = "\n## " + heading + "\n"
	before, rest, _ := strings.Cut(page, heading)
	section, _, _ = strings.Cut(rest, "\n## ")
	return before + heading, section, rest[len(section):]
}

// findLine returns the line of a row in a report, with its newline.
func findLine(report, name, peer string) string {
	return regexp.MustCompile(`(?m)^\| ` + regexp.QuoteMeta(name) + ` \|[^|]*\| ` + regexp.QuoteMeta(peer) + ` \|.*\n`).FindString(report)
}

// withResults returns the page with the rows of a new report. Rows that the report
// leaves out keep their old figures.
func withResults(page, measured string) string {
	before, old, after := cutSection(page, resultsSection)
	machine, _, _ := strings.Cut(measured, "\n")
	var section strings.Builder
	out := report{w: &section}
	out.print("\n" + machine + "\n")
	for title, r := range selected(regexp.MustCompile("")) {
		if line := findLine(measured+old, r.name, r.peer); line != "" {
			out.table(title)
			out.print(line)
		}
	}
	return before + section.String() + after
}

// updatePage puts a report into the page at path, and draws the chart beside it anew.
func updatePage(path, measured string) error {
	page, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	if !bytes.Contains(page, []byte("\n## "+resultsSection+"\n")) {
		return fmt.Errorf("%s has no heading %q", path, resultsSection)
	}
	if err := os.WriteFile(path, []byte(withResults(string(page), measured)), 0o644); err != nil {
		return err
	}
	var chart bytes.Buffer
	if err := printChart(&chart, path); err != nil {
		return err
	}
	return os.WriteFile(filepath.Join(filepath.Dir(path), "speed.svg"), chart.Bytes(), 0o644)
}
