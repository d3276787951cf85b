package main

import (
	"fmt"
	"io"
	"os"
	"regexp"
	"runtime"

	"golang.org/x/text/language"
	"golang.org/x/text/message"

	"github.com/keyaknet/keyaknet/keyak"
)

// A report prints Markdown, a row at a time.
type report struct {
	w     io.Writer
	title string // of the table that is open
}

func (r *report) print(text string) { _, _ = io.WriteString(r.w, text) }

func (r *report) machine() {
	r.print(fmt.Sprintf("Measured on %s. Connections use %v on the `%s` kernel.\n", describeMachine(), keyak.Fastest()[0], keyak.Fastest()[0].Kernel()))
}

func describeMachine() string {
	cpu := "an unnamed CPU"
	info, _ := os.ReadFile("/proc/cpuinfo") // only Linux has it
	if m := regexp.MustCompile(`model name\s*: (.*)`).FindSubmatch(info); m != nil {
		cpu = string(m[1])
	}
	return fmt.Sprintf("%d cores of %s, %s/%s, %s", runtime.NumCPU(), cpu, runtime.GOOS, runtime.GOARCH, runtime.Version())
}

// table opens a table, unless it is open.
func (r *report) table(title string) {
	if r.title != title {
		r.title = title
		r.print("\n### " + title + "\n\n| What | keyaknet | Peer | Its figure | Ratio (middle half) |\n|---|--:|---|--:|---|\n")
	}
}

const tooNoisy = "too noisy for a figure"

func (r *report) row(title string, res result) {
	r.table(title)
	switch {
	case res.skipped != "":
		r.print(fmt.Sprintf("| %s | | %s | | not run: %s |\n", res.name, res.peer, res.skipped))
	case len(res.peerRuns) == 0:
		r.print(fmt.Sprintf("| %s | %s | %s | | left out of the profile |\n", res.name, res.unit.format(median(res.ourRuns)), res.peer))
	case !res.steady():
		r.print(fmt.Sprintf("| %s | | %s | | %s (%.2f–%.2f in %d rounds) |\n", res.name, res.peer, tooNoisy,
			res.roundRatio(0.25), res.roundRatio(0.75), len(res.ourRuns)))
	default:
		r.print(fmt.Sprintf("| %s | %s | %s | %s | **%.2f×** (%.2f–%.2f) |\n", res.name, res.unit.format(median(res.ourRuns)),
			res.peer, res.unit.format(median(res.peerRuns)), res.ratio(), res.roundRatio(0.25), res.roundRatio(0.75)))
	}
}

func (u unit) format(figure float64) string {
	if u == answers {
		return fmt.Sprint(figure, " ", u.name)
	}
	if figure < 10 {
		return fmt.Sprintf("%.2f %s", figure, u.name)
	}
	if figure < 100 {
		return fmt.Sprintf("%.1f %s", figure, u.name)
	}
	return message.NewPrinter(language.English).Sprintf("%.0f %s", figure, u.name)
}
