package control

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/rivo/uniseg"
)

const (
	maxRows      = 12
	maxCellWidth = 48 // holds any IPv6 address with its port
	maxLineWidth = 240
)

// A column has a heading, and a cell for each row of type T.
type column[T any] struct {
	heading string
	cell    func(T) string
	right   bool // as numbers are aligned
	wide    bool // for a column that may hold a sentence or a URI
}

// writeTable writes the first rows, and counts the rest as so many of noun. It
// leaves out a column that is empty, and a table without rows.
func writeTable[T any](out *strings.Builder, noun string, rows []T, columns []column[T]) {
	if len(rows) == 0 {
		return
	}
	shown := rows[:min(len(rows), maxRows)]
	lines := make([]string, 1+len(shown))
	for _, c := range columns {
		cells, limit := []string{c.heading}, maxCellWidth
		if c.wide {
			limit = maxLineWidth
		}
		for _, row := range shown {
			cells = append(cells, clip(escape(c.cell(row)), limit))
		}
		if slices.Max(cells[1:]) == "" {
			continue
		}
		width := 0
		for _, cell := range cells {
			width = max(width, uniseg.StringWidth(cell))
		}
		for i, cell := range cells {
			if cell == "" {
				cell = "-"
			}
			padding := strings.Repeat(" ", width-uniseg.StringWidth(cell))
			if c.right {
				lines[i] += padding + cell + "  "
			} else {
				lines[i] += cell + padding + "  "
			}
		}
	}
	out.WriteByte('\n')
	for _, line := range lines {
		out.WriteString(strings.TrimRight(line, " ") + "\n")
	}
	if hidden := len(rows) - len(shown); hidden > 0 {
		fmt.Fprintf(out, "and %s (see --json)\n", count(hidden, "more "+noun))
	}
}

// clip shortens text to at most width cells of a terminal.
func clip(text string, width int) string {
	if uniseg.StringWidth(text) <= width {
		return text
	}
	const ellipsis = "..."
	end, room := 0, width-len(ellipsis)
	for clusters := uniseg.NewGraphemes(text); clusters.Next() && clusters.Width() <= room; room -= clusters.Width() {
		_, end = clusters.Positions()
	}
	return text[:end] + ellipsis
}

func count(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprint(n, " ", noun)
}

// formatBytes keeps at most four digits.
func formatBytes(n int64) string {
	if n < 1000 {
		return fmt.Sprintf("%d B", n)
	}
	value, prefixes := float64(n)/1024, "KMGTPE"
	for value >= 999.95 {
		value, prefixes = value/1024, prefixes[1:]
	}
	return fmt.Sprintf("%.1f %ciB", value, prefixes[0])
}

// formatAge keeps the two largest units.
func formatAge(age Seconds) string {
	const minute, hour, day = 60, 60 * 60, 24 * 60 * 60
	switch s := int64(age); {
	case s < minute:
		return fmt.Sprintf("%ds", s)
	case s < hour:
		return fmt.Sprintf("%dm%02ds", s/minute, s%minute)
	case s < day:
		return fmt.Sprintf("%dh%02dm", s/hour, s%hour/minute)
	default:
		return fmt.Sprintf("%dd%02dh", s/day, s%day/hour)
	}
}

// FormatExpiry gives a certificate's end, and the time until then.
func FormatExpiry(end time.Time) string {
	return end.UTC().Format(time.RFC3339) + ", " + formatTimeLeft(end)
}

func formatTimeLeft(end time.Time) string {
	switch past := Since(end); {
	case end.IsZero():
		return ""
	case past > 0:
		return formatAge(past) + " ago"
	default:
		return "in " + formatAge(-past)
	}
}

func formatRoundTrip(t Seconds) string {
	switch ms := 1000 * t; {
	case ms == 0:
		return "" // not measured yet
	case ms < 10:
		return fmt.Sprintf("%.2fms", ms)
	default:
		return fmt.Sprintf("%.0fms", ms)
	}
}
