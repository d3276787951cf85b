package main

import (
	"fmt"
	"html"
	"slices"
)

// The chart's geometry, in pixels.
const (
	chartWidth = 760
	barsLeft   = 235
	barsWidth  = 340
	rowHeight  = 46
	barHeight  = 15
	topMargin  = 48
)

// chart draws a pair of bars for each headline result. The peer's bar is always
// of length 1. It has its own background, to read on light and dark pages.
func chart(results []result) []byte {
	results = slices.DeleteFunc(slices.Clone(results), func(r result) bool { return r.headline == "" || r.skipped != "" })
	longest := 1.0
	for _, r := range results {
		longest = max(longest, median(r.ratios))
	}
	height := topMargin + rowHeight*len(results) + 24
	svg := fmt.Appendf(nil, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" viewBox="0 0 %[1]d %[2]d" role="img" `+
		`font-family="Helvetica, Arial, sans-serif" font-size="12">
<title>The speed of keyaknet as a multiple of each peer's</title>
<rect width="100%%" height="100%%" rx="6" fill="#ffffff"/>
`, chartWidth, height)
	text := func(x, y int, style, content string) {
		svg = fmt.Appendf(svg, "<text x=\"%d\" y=\"%d\" %s>%s</text>\n", x, y, style, html.EscapeString(content))
	}
	bar := func(y int, ratio float64, colour, style, label string) {
		width := int(barsWidth * ratio / longest)
		svg = fmt.Appendf(svg, "<rect x=\"%d\" y=\"%d\" width=\"%d\" height=\"%d\" fill=\"%s\"/>\n", barsLeft, y, width, barHeight, colour)
		text(barsLeft+width+6, y+12, style, label)
	}
	const strong, faint = `fill="#1f2328" font-weight="bold"`, `fill="#59636e"`

	text(16, 28, strong+` font-size="15"`, "keyaknet beside its peers: longer is faster")
	for i, r := range results {
		y, ratio := topMargin+i*rowHeight, median(r.ratios)
		text(16, y+20, strong, r.headline)
		bar(y, ratio, "#0b6bcb", strong, fmt.Sprintf("%.2f×, %s", ratio, r.unit.format(median(r.ourRuns))))
		bar(y+barHeight+2, 1, "#b6bec7", faint, r.peer+": "+r.unit.format(median(r.peerRuns)))
	}
	text(16, height-12, faint, describeMachine()+", over loopback")
	return append(svg, "</svg>\n"...)
}
