package main

import (
	"fmt"
	"html"
	"io"
	"os"
	"regexp"
	"strconv"
	"strings"
)

// A chartGroup is a heading in the chart, and the rows of the page beneath it.
type chartGroup struct {
	title   string
	section string // the page's second-level heading, under which its rows stand
	bars    []chartBar
}

type chartBar struct{ label, row, peer string }

// The chart shows only default settings.
var chartGroups = []chartGroup{
	{"The tunnel on a lossy link: 60 Mbit/s, 60 ms, 0.5% loss, CUBIC", resultsSection, []chartBar{
		{"One download, against no tunnel", "One download" + poorPath, ownTCPName},
		{"Eight downloads, against no tunnel", "Eight downloads" + poorPath, ownTCPName},
		{"Echo beside a download, against no tunnel", "Echo beside a download" + poorPath, ownTCPName},
		{"Echo beside eight, against no tunnel", "Echo beside eight downloads" + poorPath, ownTCPName},
	}},
	{"The tunnel on links without loss", resultsSection, []chartBar{
		{"Connect to first answer, against no tunnel", "Connect to first answer, 100 ms", ownTCPName},
		{"Echo beside a download, against ssh -L", "Echo beside a download, 8 Mbit/s, 40 ms, BBR", sshName},
		{"Echo beside a download, against no tunnel", "Echo beside a download, 8 Mbit/s, 40 ms, BBR", ownTCPName},
		{"One download at 1 Gbit/s, against no tunnel", "One download, 1 Gbit/s, 100 ms", ownTCPName},
	}},
	{"On loopback, with AVX2 (Zen 3)", resultsSection, []chartBar{
		{"Tunnel, short connections, against ssh -L", "Tunnel, short connections, 16 at a time", sshName},
		{"Tunnel, bulk data, against ssh -L", "Tunnel, iperf3", sshName},
		{"Connection, bulk data, against crypto/tls", "`channel`, 128 KiB writes", tlsName},
		{"Connection, round trip, against crypto/tls", "`channel`, 64-byte round trip", tlsName},
		{"Cipher, against AES-128-GCM", "Ocean wrap, 64 KiB", gcmName},
	}},
	{"On loopback, with AVX-512 (Zen 5), from the first release", avx512Section, []chartBar{
		{"Tunnel, bulk data, against ssh -L", "Tunnel, iperf3", sshName},
		{"Connection, bulk data, against crypto/tls", "`channel`, 128 KiB writes", tlsName},
		{"Connection, round trip, against crypto/tls", "`channel`, 64-byte round trip", tlsName},
		{"Cipher, against AES-128-GCM", "Lunar wrap, 64 KiB", gcmName},
	}},
}

// A printedRow is a row of a report, read back. It is zero if the row was too noisy.
type printedRow struct {
	ours, theirs string
	ratio        float64
}

var printedFigures = regexp.MustCompile(`\| ([^|]+) \|[^|]+\| ([^|]+) \| \*\*([\d.]+)×`)

func findRow(page, heading string, b chartBar) (printedRow, error) {
	_, section, _ := cutSection(page, heading)
	line := findLine(section, b.row, b.peer)
	if strings.Contains(line, tooNoisy) {
		return printedRow{}, nil
	}
	m := printedFigures.FindStringSubmatch(line)
	if m == nil {
		return printedRow{}, fmt.Errorf("no figures for %q against %q under %q", b.row, b.peer, heading)
	}
	ratio, err := strconv.ParseFloat(m[3], 64)
	return printedRow{m[1], m[2], ratio}, err
}

// The chart's geometry, in pixels.
const (
	chartWidth  = 840
	margin      = 16
	barsLeft    = 300
	peerLength  = 110 // of a bar whose ratio is 1
	longestBar  = 3 * peerLength
	barHeight   = 15
	rowHeight   = 23
	titleHeight = 34
)

// printChart draws the ratios that the page at path prints, so that the two cannot
// disagree. The chart has its own background, to read on light and dark pages.
func printChart(w io.Writer, path string) error {
	page, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	const strong, plain, faint = `fill="#1f2328" font-weight="bold"`, `fill="#1f2328"`, `fill="#59636e"`
	var body []byte
	text := func(x, y int, style, content string) {
		body = fmt.Appendf(body, "<text x=\"%d\" y=\"%d\" %s>%s</text>\n", x, y, style, html.EscapeString(content))
	}
	y := 28
	text(margin, y, strong+` font-size="15"`, "keyaknet's speed as a multiple of its peer's: past the line is faster")
	for _, group := range chartGroups {
		y += titleHeight
		text(margin, y, strong, group.title)
		top := y + 4
		for _, b := range group.bars {
			r, err := findRow(string(page), group.section, b)
			if err != nil {
				return fmt.Errorf("%s: %w", path, err)
			}
			y += rowHeight
			text(margin, y, plain, b.label)
			if r == (printedRow{}) {
				text(barsLeft+peerLength+6, y, faint, tooNoisy)
				continue
			}
			length, colour, label := int(peerLength*r.ratio), "#0b6bcb", fmt.Sprintf("%.2f×", r.ratio)
			if r.ratio < 1 {
				colour = "#d9822b"
			}
			body = fmt.Appendf(body, "<rect x=\"%d\" y=\"%d\" width=\"%d\" height=\"%d\" fill=\"%s\"/>\n", barsLeft, y-12, min(length, longestBar), barHeight, colour)
			if length > longestBar { // a gap shows that the bar is cut short
				body = fmt.Appendf(body, "<path d=\"M%d %dl-6 %d\" stroke=\"#ffffff\" stroke-width=\"4\"/>\n", barsLeft+longestBar-16, y-14, barHeight+4)
			}
			x := barsLeft + min(max(length, peerLength), longestBar) + 6
			text(x, y, strong, label)
			text(x+48, y, faint, r.ours+" vs "+r.theirs)
		}
		body = fmt.Appendf(body, "<path d=\"M%d %dV%d\" stroke=\"#1f2328\"/>\n", barsLeft+peerLength, top, y+8)
	}
	y += titleHeight
	text(margin, y, faint, "Two cores of an AMD EPYC in each case. The links are the kernel's TCP between two network namespaces. The tunnel has its default settings.")
	_, err = fmt.Fprintf(w, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" viewBox="0 0 %[1]d %[2]d" role="img" `+
		`font-family="Helvetica, Arial, sans-serif" font-size="12">
<title>The speed of keyaknet as a multiple of each peer's</title>
<rect width="100%%" height="100%%" rx="6" fill="#ffffff"/>
%[3]s</svg>
`, chartWidth, y+margin, body)
	return err
}
